"""What deblurring and upscaling share: a convolution, set up on any window of the picture."""

import copy
import math
import threading
from typing import Self

from torch import Tensor
from torch.nn.functional import interpolate, pad

from invprob.operators.boundaries import BOUNDARIES
from invprob.operators.convolution import Downsample, unit_kernel
from invprob.operators.covariance import WHITE, Covariance
from invprob.operators.transforms import fast_length
from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Setup, Task
from invprob.sensor.model import Noise
from invprob.support.checks import as_real, check_choice
from invprob.support.errors import InputError
from invprob.support.tensors import Array, Map
from invprob.support.windows import WHOLE, Window, taper

# Mirrored, repeated and zero borders need more steps than unknown ones, but not a full solve.
_STEPS_FOR_ASSUMED_BORDERS = 12
# Where more than this share of a window is left out, its gaps take two steps an iteration.
_MANY_GAPS = 1 / 3
# One line's mean step is seldom more than this many times the whole picture's.
_USUAL_STEP = 1.3


class Convolved(Task):
    """Blur, then keep [offset::scale]. Any window but the whole has unknown borders."""

    scale: int

    def __init__(self, kernel: Array, scale: int, boundary: str, offset: int = 0) -> None:
        check_choice(boundary, "boundary", BOUNDARIES)
        self.scale, self.boundary, self._offset = scale, boundary, offset
        self._use(unit_kernel(kernel))

    def _use(self, kernel: Tensor) -> None:
        self.kernel_used = kernel
        # The frame must lie within what the samples see.
        down, across = (max(0, self.scale - 1 - (side - 1) // 2) for side in kernel.shape[-2:])
        self._kernel = pad(kernel, (across, across, down, down))
        self._taps = self._kernel.shape[-2:]
        self.reach = math.ceil(max(self._taps) / self.scale)
        self.treats_channels_alike = kernel.ndim == 2
        # Tiles of one size share an operator and a covariance, and so their factorisations.
        self._shared: dict[object, tuple[Downsample, Covariance]] = {}
        self._sharing = threading.Lock()

    def check_batch(self, y: Tensor) -> None:
        items, channels = (1, 1, *self._kernel.shape)[-4:-2]
        if items not in (1, len(y)) or channels not in (1, y.shape[1]):
            raise InputError(
                f"the kernel's shape {tuple(self._kernel.shape)} does not suit {len(y)} images of "
                f"{y.shape[1]} channels; give (H, W), (C, H, W) or (B, C or 1, H, W)"
            )

    def for_item(self, index: int) -> Self:
        if self.kernel_used is None or self.kernel_used.ndim < 4:
            return self
        one = copy.copy(self)
        one._use(unit_kernel(self.kernel_used[index]))  # noqa: SLF001
        return one

    def unwrapped(self, seen: Observation) -> Task | None:
        # A circular blur of a scene that does not wrap leaves an edge at the join. The exact
        # circular solver does better there, and is twice as quick.
        if self.boundary != "circular" or not (self.scale > 1 or _joins_smoothly(seen.y)):
            return None
        task = copy.copy(self)
        task.boundary = "valid"
        return task

    def _model(self, y: Tensor, boundary: str, noise: Noise) -> tuple[Downsample, Covariance]:
        key, s = (y.shape[2:], boundary, noise), self.scale
        with self._sharing:
            if key not in self._shared:
                is_valid, pairs = boundary == "valid", zip(y.shape[2:], self._taps, strict=True)
                shape = [s * (n - 1) + taps if is_valid else s * n for n, taps in pairs]
                offset = 0 if is_valid else self._offset
                A = Downsample(self._kernel, shape, s, boundary, offset=offset)
                self._shared[key] = A, self._covariance(A, noise)
            return self._shared[key]

    def _covariance(self, A: Downsample, noise: Noise) -> Covariance:
        return WHITE

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        part, s = seen.within(window), self.scale
        boundary = self.boundary if part.y.shape == seen.y.shape else "valid"
        A, covariance = self._model(part.y, boundary, seen.sensor.noise)
        top, left = ((k - 1) // 2 - self._offset if boundary == "valid" else 0 for k in self._taps)
        frame = (slice(top, top + s * part.y.shape[2]), slice(left, left + s * part.y.shape[3]))
        margin = math.ceil(max(self._taps) / 2 / s) + 1
        wide = pad(part.sensor.light.to_linear(part.y), (margin,) * 4, "replicate")
        wide = interpolate(wide, scale_factor=s, mode="bicubic") if s > 1 else wide
        first = s * margin + (s - 1) // 2 - self._offset
        x0 = wide.narrow(2, first - top, A.in_shape[0]).narrow(3, first - left, A.in_shape[1])
        if (gaps := part.gaps) and part.known is not None:
            covariance = covariance.leaving_out(part.known)
        steps = 1 if gaps < _MANY_GAPS else 2
        if boundary not in ("valid", "circular"):
            steps = _STEPS_FOR_ASSUMED_BORDERS
        for_each_channel = self._kernel.ndim > 2 and self._kernel.shape[-3] > 1
        return Setup(A, part, x0.contiguous(), frame, covariance, steps, for_each_channel)

    def metric(self, setup: Setup, eps: float) -> Map:
        y, noise = setup.seen.y, setup.seen.sensor.noise
        if any(map(int.__gt__, self._taps, (self.scale * side for side in y.shape[2:]))):
            return super().metric(setup, eps)
        # The circular inverse is far cheaper than the true one, once the frame is faded out.
        (circular, covariance), fade = self._model(y, "circular", noise), taper(y, 0.25)
        solver = circular.gram_solver(eps, y, covariance)
        return lambda r: fade * solver.solve(fade * r)

    def quick_side(self, side: int, axis: int = 0) -> int:
        beyond = math.ceil(max(self._taps) / self.scale) - 1
        return fast_length(side + beyond) - beyond


def _joins_smoothly(y: Tensor) -> bool:
    """Whether, along either axis, the step across the join is like the others."""
    return any(
        (y.select(axis, 0) - y.select(axis, -1)).abs().mean()
        <= _USUAL_STEP * y.diff(dim=axis).abs().mean()
        for axis in (2, 3)
    )


def kernel_for(y: Tensor, kernel: Array) -> Tensor:
    """A 1-D kernel lies along an image that is a single row or column."""
    weights = as_real(kernel, "the kernel")
    if weights.ndim == 1 and 1 in y.shape[2:]:
        return weights[None] if y.shape[2] == 1 else weights[:, None]
    return weights


def on_lattice(kernel: Tensor) -> Tensor:
    """The same blur between the pixels of every second row and column."""
    rows, columns = (side // 2 for side in kernel.shape[-2:])
    # With an odd number of taps, the centre stays the centre.
    odd = pad(kernel, (0, 1 - kernel.shape[-1] % 2, 0, 1 - kernel.shape[-2] % 2))
    return odd[..., rows % 2 :: 2, columns % 2 :: 2]
