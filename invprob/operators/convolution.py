"""Blurring and downsampling, and the choice of how to compute them."""

import math
from collections.abc import Sequence

from torch import Tensor

from invprob.operators.base import AlwaysIterative, LinearOperator
from invprob.operators.boundaries import BOUNDARIES, Axis
from invprob.operators.cg import MAX_ITERATIONS
from invprob.operators.circular import Circular
from invprob.operators.covariance import Covariance
from invprob.operators.field import KernelField
from invprob.operators.gram import GramSolver
from invprob.operators.padded import Padded
from invprob.operators.patchwise import Patchwise
from invprob.operators.separable import Separable, split_kernel
from invprob.operators.stored import StoredOperator, as_batch, learned_or
from invprob.support.checks import (
    as_real,
    check_choice,
    check_count,
    check_counts,
    sides,
    signal_shape,
)
from invprob.support.errors import InputError
from invprob.support.tensors import Array, Map, Scalar

# The SVDs grow with the cube of the output's side. Beyond these sides CG is the quicker way.
_LARGEST_SEPARABLE_BLUR = 1024
_LARGEST_SEPARABLE_DOWNSAMPLE = 2560

_ByFourier = Circular | Padded | Patchwise


def as_kernel(kernel: Array, dims: int = 2) -> Tensor:
    """A checked copy with `dims` axes; or more, if it holds one for each channel or item."""
    if isinstance(kernel, KernelField):
        raise InputError("a KernelField serves Blur, deblur and deconvolve only; give one kernel")
    weights = as_real(kernel, "the kernel")
    while weights.ndim > dims and len(weights) == 1:
        weights = weights[0]
    if not dims <= weights.ndim <= dims + 2 or not weights.numel():
        raise InputError(
            f"the kernel has shape {tuple(weights.shape)}; it needs {dims} axes, which may follow "
            "(C,) for one kernel a channel, or (B, C or 1) for one an item"
        )
    if not weights.flatten(-dims).any(-1).all():
        raise InputError("the kernel is all zeros; give one with some weight")
    return weights


def unit_kernel(kernel: Array, dims: int = 2) -> Tensor:
    """Scaled to sum to 1, with its empty margins cut off evenly, so that the centre stays."""
    weights, axes = as_kernel(kernel, dims), tuple(range(-dims, 0))
    total = weights.sum(axes, keepdim=True)
    if (total.abs() < 1e-6 * weights.abs().sum(axes, keepdim=True)).any():
        raise InputError(
            "the kernel sums to zero, so it is not a blur; give a point spread function"
        )
    for dim in axes:
        side = weights.shape[dim]
        used = weights.movedim(dim, 0).reshape(side, -1).any(1).nonzero()
        margin = min(int(used[0]), side - 1 - int(used[-1]))
        weights = weights.narrow(dim, margin, side - 2 * margin)
    return weights / total


class Downsample(StoredOperator):
    """Blur with a kernel k, and keep one sample in `scale` along each axis.

    Along one axis, with c = size // 2 as the kernel's centre::

        y[i] = Σⱼ k[j] · x[offset + scale·i + c − j]

    The pseudo-inverse is computed by FFT if the boundary is circular and `scale` divides the sides.
    It takes two small SVDs if the kernel is 2-D and separable, and y has at most 2,560 samples a
    side (1,024 for a scale of 1). Otherwise it is found by preconditioned conjugate gradients.

    Args:
        kernel: As for `Blur`.
        shape: The (N,), (H, W) or (D, H, W) of x.
        scale: One sample in this many is kept.
        boundary: As for `Blur`.
        offset: The first sample that is kept, from 0 to `scale` − 1.
    """

    kernel: Tensor
    # For a field, where its rows and its columns lie. Each adds an axis to `kernel`.
    _places: tuple[Tensor, ...] = ()

    def __init__(
        self,
        kernel: Array,
        shape: Sequence[int],
        scale: int,
        boundary: str = "circular",
        *,
        offset: int = 0,
    ) -> None:
        check_choice(boundary, "boundary", BOUNDARIES)
        self.scale, self.boundary = check_count(scale, "scale"), boundary
        self.offset = check_count(offset, "offset", least=0)
        self._shape = signal_shape(shape)
        weights = as_kernel(kernel, len(self._places) + len(self._shape))
        super().__init__("kernel", learned_or(kernel, weights))

    def _as_batch(self, kernel: Tensor) -> Tensor:
        return as_batch(kernel, len(self._places) + len(self._shape))

    def _axes(self, kernel: Tensor) -> list[Axis]:
        taps = kernel.shape[-len(self._shape) :]
        return [
            Axis(length, count, self.boundary, self.scale, self.offset)
            for length, count in zip(self._shape, taps, strict=True)
        ]

    def _implement(self, definition: Tensor) -> LinearOperator:
        kernel, axes = self._as_batch(definition), self._axes(definition)
        if any(axis.taps > axis.length for axis in axes):
            raise InputError(
                f"the kernel ({sides([axis.taps for axis in axes])}) is larger than the image "
                f"({sides(self._shape)}); give a smaller kernel"
            )
        samples = [axis.samples for axis in axes]
        if self.offset >= self.scale or not math.prod(samples):
            raise InputError(f"offset {self.offset} must be below the scale, and inside the image")
        limit = _LARGEST_SEPARABLE_BLUR if self.scale == 1 else _LARGEST_SEPARABLE_DOWNSAMPLE
        is_one_plane = kernel.shape[:-2] == (1, 1) and not kernel.requires_grad
        if is_one_plane and max(samples) <= limit and not self._is_circulant():
            factors = split_kernel(kernel[0, 0])
            if factors:
                return Separable(*map(Axis.matrix, axes, factors))
        return self._by_fourier_transform(kernel)

    def _is_circulant(self) -> bool:
        return self.boundary == "circular" and not any(side % self.scale for side in self._shape)

    def _by_fourier_transform(self, kernel: Tensor) -> _ByFourier:
        axes = self._axes(kernel)
        if self._places:
            return Patchwise(kernel[0, 0].clone(), self._places, axes)
        if not self._is_circulant():
            return Padded(kernel.clone(), axes)
        origin = tuple(axis.after + self.offset for axis in axes)
        return Circular(kernel.clone(), self._shape, self.scale, origin)

    def _fourier_implementation(self) -> _ByFourier:
        """Two small SVDs serve a separable kernel under white noise only."""
        if isinstance(chosen := self.implementation(), _ByFourier):
            return chosen
        derived = self._up_to_date()
        if "fourier" not in derived:
            derived["fourier"] = self._by_fourier_transform(self._as_batch(self._definition()))
        found: _ByFourier = derived["fourier"]
        return found

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        is_white = noise.known is None and noise.eigenvalues(like) is not None
        chosen = self.implementation() if is_white else self._fourier_implementation()
        return chosen.gram_solver(eps, like, noise)

    def iterative(
        self, tol: float | None = None, max_iterations: int = MAX_ITERATIONS
    ) -> LinearOperator:
        return AlwaysIterative(self, tol, max_iterations, self._preconditioner)

    def _preconditioner(self, eps: Scalar, like: Tensor, noise: Covariance) -> Map:
        return self._fourier_implementation().preconditioner(eps, like, noise)

    def example_batch(self) -> Tensor:
        return self.kernel.detach().new_empty(*self._as_batch(self.kernel).shape[:2], 0)

    def for_items(self, items: Tensor) -> LinearOperator:
        kernel = self._as_batch(self.kernel)
        if len(kernel) == 1:
            return self
        chosen = kernel[items.to(kernel.device)]
        return Downsample(chosen, self._shape, self.scale, self.boundary, offset=self.offset)

    def _check_batch(self, batch: Tensor, name: str, shape: tuple[int, ...]) -> None:
        super()._check_batch(batch, name, shape)
        check_counts(self._as_batch(self.kernel), "kernels", batch, name)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, kernel={tuple(self.kernel.shape)}, {self.boundary}"


class Blur(Downsample):
    """Convolve signals, images or stacks with a kernel k.

    Along one axis, with c = size // 2 as the kernel's centre::

        y[i] = Σⱼ k[j] · x[i + c − j]

    This is a `Downsample` with a scale of 1, and its pseudo-inverse is computed in the same ways.

    Args:
        kernel: It has as many axes as `shape` has, and is not scaled to sum to 1. Before those axes
            it may have (C,), to give each channel its kernel, or (B, C or 1), to give each batch
            item its own. A tensor that requires a gradient is not copied, and so can be learned.
            A `KernelField` gives a blur that varies across y. It costs about five convolutions, and
            its pseudo-inverse is found by conjugate gradients, preconditioned by the local spectra.
        shape: The (N,), (H, W) or (D, H, W) of x.
        boundary: What lies beyond the edge: "circular", "reflect" (about the edge pixel, as in
            torch), "replicate", "zero" or "valid". The last assumes nothing, and keeps only the
            outputs that need nothing from there, so y is smaller than x by the kernel's size less
            one. In a solver it costs about twice what "circular" does.
    """

    def __init__(
        self, kernel: Array | KernelField, shape: Sequence[int], boundary: str = "circular"
    ) -> None:
        if isinstance(kernel, KernelField):
            if (dims := kernel.kernels.ndim - 2) != len(signal_shape(shape)):
                raise InputError(f"the field's kernels have {dims} axes, and so must shape")
            self._places, kernel = kernel.places, kernel.kernels
        super().__init__(kernel, shape, 1, boundary)
