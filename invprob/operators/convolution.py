"""Blurring and downsampling, and the choice of how to compute them."""

from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from invprob._errors import InputError
from invprob._tensors import Array, as_plane, check_choice, check_count, image_shape
from invprob.operators.boundaries import BOUNDARIES, Axis
from invprob.operators.circular import Circular
from invprob.operators.padded import Padded
from invprob.operators.routed import Route, RoutedOperator
from invprob.operators.separable import Separable, split_kernel

# The SVDs grow with the cube of the output's side. Beyond these sides CG is the quicker route.
_LARGEST_SEPARABLE_BLUR = 1024
_LARGEST_SEPARABLE_DOWNSAMPLE = 2560


def as_kernel(kernel: Array) -> Tensor:
    plane = as_plane(kernel, "the kernel")
    if not plane.any():
        raise InputError("the kernel is all zeros; give one with some weight")
    return plane


def unit_kernel(kernel: Array) -> Tensor:
    """Scaled to sum to 1, with its empty margins cut off evenly, so that the centre stays."""
    weights = as_kernel(kernel)
    if abs(weights.sum()) < 1e-6 * weights.abs().sum():
        raise InputError(
            "the kernel sums to zero, so it is not a blur; give a point spread function"
        )
    for dim in (0, 1):
        used = weights.any(1 - dim).nonzero()
        side = weights.shape[dim]
        margin = min(int(used[0]), side - 1 - int(used[-1]))
        weights = weights.narrow(dim, margin, side - 2 * margin)
    return weights / weights.sum()


class Downsample(RoutedOperator):
    """Convolve with `kernel`, centred at index size // 2, then keep [offset::scale] of each axis.

    `boundary` says what lies beyond the edge: "circular", "reflect" (about the edge pixel, as in
    torch), "replicate", "zero", or "valid", which keeps only outputs that need nothing from there.
    """

    kernel: Tensor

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
        self._shape = image_shape(shape)
        super().__init__("kernel", as_kernel(kernel))

    def _axes(self, kernel: Tensor) -> list[Axis]:
        return [
            Axis(length, taps, self.boundary, self.scale, self.offset)
            for length, taps in zip(self._shape, kernel.shape, strict=True)
        ]

    @cached_property
    def _by_transform(self) -> Padded:
        """The general route, whichever was chosen."""
        return Padded(self.kernel.cpu().double(), *self._axes(self.kernel))

    def _choose_route(self, definition: Tensor) -> Route:
        rows, columns = axes = self._axes(definition)
        if any(axis.taps > axis.length for axis in axes):
            raise InputError(
                f"the kernel ({rows.taps}×{columns.taps}) is larger than the image "
                f"({rows.length}×{columns.length}); give a smaller kernel"
            )
        if self.offset >= self.scale or not rows.samples * columns.samples:
            raise InputError(f"offset {self.offset} must be below the scale, and inside the image")
        if self.boundary == "circular" and not any(a.length % self.scale for a in axes):
            origin = (rows.after + self.offset, columns.after + self.offset)
            return Circular(definition, self._shape, self.scale, origin)
        limit = _LARGEST_SEPARABLE_BLUR if self.scale == 1 else _LARGEST_SEPARABLE_DOWNSAMPLE
        factors = split_kernel(definition)
        if factors and max(rows.samples, columns.samples) <= limit:
            return Separable(rows.matrix(factors[0]), columns.matrix(factors[1]))
        return Padded(definition, rows, columns)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, kernel={tuple(self.kernel.shape)}, {self.boundary}"


class Blur(Downsample):
    """Convolve with `kernel`, centred at index size // 2. The boundaries are `Downsample`'s.

    Under "valid" the result is smaller than `shape` by the kernel's size less one.
    """

    def __init__(self, kernel: Array, shape: Sequence[int], boundary: str = "circular") -> None:
        super().__init__(kernel, shape, 1, boundary)
