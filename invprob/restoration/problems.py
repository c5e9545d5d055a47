"""What is to be undone, in a form that can be set up on any window of the observation."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import interpolate, pad

from invprob._errors import InputError
from invprob._tensors import Array, Map, check_choice, check_count
from invprob.operators.base import LinearOperator
from invprob.operators.boundaries import BOUNDARIES
from invprob.operators.convolution import Downsample, unit_kernel
from invprob.operators.covariance import WHITE, Covariance
from invprob.operators.sampling import Inpainting
from invprob.restoration import noise
from invprob.restoration.filling import fill_coarsely, smooth_gaps
from invprob.restoration.highlights import clipped_share
from invprob.restoration.noise.flat import flat_areas
from invprob.restoration.windows import WHOLE, Window, taper

ALIGNMENTS = ("centre", "corner")
# Mirrored, repeated and zero borders need more steps than unknown ones, but not a full solve.
_WARM_CG_STEPS = 12


@dataclass(frozen=True)
class Setup:
    """One solvable piece. `frame` is the part of x that the caller gets, up to `ceiling`."""

    A: LinearOperator
    y: Tensor
    x0: Tensor
    frame: Window = WHOLE
    ceiling: float | None = None
    covariance: Covariance = WHITE
    gram_steps: int | None = None


class Problem:
    task: str
    scale = 1
    # How far, in observed pixels, one pixel's influence reaches. None: it cannot be windowed.
    reach: int | None = None
    # ‖A‖, roughly, where the rules do not already allow for it.
    gain = 1.0
    # The loading with which a noiseless result is put back onto its measurements.
    projection_eps = 0.0

    def setup(self, y: Tensor, window: Window = WHOLE) -> Setup:
        raise NotImplementedError

    def estimate_noise(self, y: Tensor) -> float:
        raise NotImplementedError

    def prepare(self, y: Tensor) -> Tensor:
        """The observation as `setup` wants it."""
        return y

    def sketch(self, y: Tensor) -> Tensor:
        """Values with about the range of the image."""
        return y

    def metric(self, setup: Setup, eps: float) -> Map:
        """Something like (AAᵀ + εI)⁻¹, to weigh residuals as errors in x."""
        return lambda r: setup.A.solve_gram(r, eps)


def sampling_offset(scale: int, align: str) -> int:
    check_choice(align, "align", ALIGNMENTS)
    return (scale - 1) // 2 if align == "centre" else 0


def first_sample(scale: int, align: str) -> float:
    """Where on the fine grid the first coarse pixel lies."""
    return (scale - 1) / 2 if align == "centre" else 0.0


class Convolved(Problem):
    """Blur, then one pixel in `scale`. Any window but the whole has unknown borders."""

    def __init__(self, kernel: Array, scale: int, boundary: str, align: str = "centre") -> None:
        check_choice(boundary, "boundary", BOUNDARIES)
        self.scale, self.boundary = check_count(scale, "scale"), boundary
        self.task = "deblur" if scale == 1 else "upscale"
        self.offset = sampling_offset(scale, align)
        kernel = unit_kernel(kernel)
        # The frame must lie within what the samples see.
        down, across = (max(0, scale - 1 - (side - 1) // 2) for side in kernel.shape)
        self.kernel = pad(kernel, (across, across, down, down))
        self._support = tuple(kernel.shape)
        self.reach = math.ceil(max(self.kernel.shape) / scale)
        self.projection_eps = 2e-3 / scale**2
        self._operators: dict[tuple[int, int, str], Downsample] = {}

    def prepare(self, y: Tensor) -> Tensor:
        (down, across), (height, width) = self._support, y.shape[2:]
        if self.scale == 1 and (down > height or across > width):
            raise InputError(
                f"the kernel ({down}×{across}) is larger than the image ({height}×{width}); "
                "give a smaller kernel"
            )
        return y

    def _operator(self, y: Tensor, boundary: str) -> Downsample:
        key = (y.shape[2], y.shape[3], boundary)
        if key not in self._operators:
            s, valid = self.scale, boundary == "valid"
            sides = zip(y.shape[2:], self.kernel.shape, strict=True)
            shape = [s * (n - 1) + taps if valid else s * n for n, taps in sides]
            offset = 0 if valid else self.offset
            self._operators[key] = Downsample(self.kernel, shape, s, boundary, offset=offset)
        return self._operators[key]

    def setup(self, y: Tensor, window: Window = WHOLE) -> Setup:
        part, s = y[(..., *window)].contiguous(), self.scale
        boundary = self.boundary if part.shape == y.shape else "valid"
        A = self._operator(part, boundary)
        top, left = (
            (k - 1) // 2 - self.offset if boundary == "valid" else 0 for k in A.kernel.shape
        )
        frame = (slice(top, top + s * part.shape[2]), slice(left, left + s * part.shape[3]))
        margin = math.ceil(max(A.kernel.shape) / 2 / s) + 1
        wide = pad(part, (margin,) * 4, "replicate")
        wide = interpolate(wide, scale_factor=s, mode="bicubic") if s > 1 else wide
        first = s * margin + (s - 1) // 2 - self.offset
        x0 = wide.narrow(2, first - top, A.in_shape[0]).narrow(3, first - left, A.in_shape[1])
        steps = None if boundary == "valid" else _WARM_CG_STEPS
        if s == 1 and clipped_share(part):
            unclipped = WHITE.leaving_out(part < part.max())
            return Setup(A, part, x0.contiguous(), frame, 1.0, unclipped, steps)
        return Setup(A, part, x0.contiguous(), frame, gram_steps=steps)

    def estimate_noise(self, y: Tensor) -> float:
        if self.scale > 1:
            return noise.after_reduction(y)
        # Clipped pixels have lost their noise, and dilute that of the others.
        return noise.after_blur(y, self.kernel) / math.sqrt(1 - clipped_share(y))

    def metric(self, setup: Setup, eps: float) -> Map:
        if self.reach is not None and self.reach > min(setup.y.shape[2:]):
            return super().metric(setup, eps)
        # The circular inverse is far cheaper than the true one, once the frame is faded out.
        circular, fade = self._operator(setup.y, "circular"), taper(setup.y, 0.25)
        return lambda r: fade * circular.solve_gram(fade * r, eps)


class Masked(Problem):
    task, reach = "inpaint", 8

    def __init__(self, known: Tensor) -> None:
        self.known = known

    def prepare(self, y: Tensor) -> Tensor:
        return fill_coarsely(y, self.known.to(y.device))

    def setup(self, y: Tensor, window: Window = WHOLE) -> Setup:
        part, known = y[(..., *window)], self.known[window].clone()
        # Deep inside a hole there is nothing to fit, and the coarse fill anchors the window.
        known[0, 0] |= not known.any()
        A = Inpainting(known)
        return Setup(A, A(part), smooth_gaps(part, known.to(y.device)))

    def estimate_noise(self, y: Tensor) -> float:
        return flat_areas(y, self.known.to(y.device))


class General(Problem):
    """A caller's operator, taken as it is."""

    def __init__(self, A: LinearOperator) -> None:
        if len(A.in_shape) != 2:
            raise InputError(f"A must act on images, but its in_shape is {A.in_shape}")
        self.A, self.task = A, "general"
        self.gain = A.norm()
        if self.gain == 0:
            raise InputError("A is zero, so y says nothing about the image")
        self.projection_eps = 0.0 if isinstance(A, Inpainting) else 1e-3 * self.gain**2
        if isinstance(A, Downsample):
            self.task, self.gain = "deblur" if A.scale == 1 else "upscale", self.gain * A.scale
        elif isinstance(A, Inpainting):
            self.task = "inpaint"

    def sketch(self, y: Tensor) -> Tensor:
        """A†y, with the operator's response to a constant in place of its null space."""
        if isinstance(self.A, Inpainting):
            known = self.A.mask.to(y.device) > 0
            return smooth_gaps(fill_coarsely(y, known), known)
        ones = y.new_ones(1, y.shape[1], *self.A.in_shape)
        response, axes = self.A(ones), tuple(range(2, y.ndim))
        energy = response.square().sum(axes) + 1e-6 * self.gain**2
        flat = ((response * y).sum(axes) / energy)[..., None, None] * ones
        return flat + self.A.pinv(y - self.A(flat), 0.01 * self.A.norm() ** 2)

    def setup(self, y: Tensor, window: Window = WHOLE) -> Setup:
        return Setup(self.A, y, self.sketch(y))

    def estimate_noise(self, y: Tensor) -> float:
        return noise.estimate_noise(y, self.A)[0].item()
