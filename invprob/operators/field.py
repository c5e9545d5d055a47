"""Blur that varies across the frame: kernels on a grid, and the weights that mix them."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from invprob.operators.stored import learned_or
from invprob.support.checks import as_real, sides
from invprob.support.errors import InputError
from invprob.support.tensors import Array

_MOST_KERNELS, MOST_VALUES = 4096, 2**26


class KernelField:
    """A blur that varies across the frame, for `Blur`, `deblur` and `deconvolve`.

    The observed frame is divided into equal cells, whatever its size, and each kernel holds at the
    centre of its cell. Between the centres kernels are mixed by bilinear weights w, and beyond the
    outer ones they do not change::

        y[p] = Σᵢ wᵢ[p] · (kᵢ ∗ x)[p]

    So a flat picture stays flat if each kernel sums to 1.

    Args:
        kernels: (rows, columns, h, w), or (rows, columns, d, h, w) for stacks. Each is centred at
            index `size // 2`. They are kept as the attribute `kernels`, in float64 on the CPU; but
            a tensor that requires a gradient is not copied, and so can be learned.

    Example:
        >>> sharp, soft = ip.kernels.gaussian(1, 15), ip.kernels.gaussian(2, 15)
        >>> field = ip.KernelField(torch.stack([sharp, soft])[None])  # softer to the right
        >>> ip.Blur(field, (64, 96), "reflect").out_shape
        (64, 96)

    References:
        Nagy and O'Leary, "Restoring Images Degraded by Spatially Variant Blur", SIAM Journal on
        Scientific Computing 19, 1998.
    """

    def __init__(self, kernels: Array) -> None:
        check_field_size(getattr(kernels, "shape", ()))
        values = as_real(kernels, "the field's kernels")
        if values.ndim not in (4, 5) or not values.numel():
            raise InputError(
                f"the field's kernels have shape {tuple(values.shape)}; give (rows, columns, h, w),"
                " or (rows, columns, d, h, w) for stacks"
            )
        if len(empty := (~values.flatten(2).any(2)).nonzero()):
            raise InputError(
                f"the field's kernel {tuple(empty[0].tolist())} is all zeros; give it some weight"
            )
        self.kernels = learned_or(kernels, values)
        # Where the rows and the columns of kernels lie, as shares of the frame's sides.
        self.places = tuple(cell_centres(count) for count in values.shape[:2])

    @property
    def centre(self) -> Tensor:
        """The kernel at the centre of the frame."""
        return kernels_at(self, cell_centres(1), cell_centres(1))[0, 0]

    def __repr__(self) -> str:
        shape = self.kernels.shape
        return f"KernelField({sides(shape[:2])} kernels of {sides(shape[2:])})"


def check_field_size(shape: Sequence[int]) -> None:
    if math.prod(shape[:2]) * (len(shape) > 3) > _MOST_KERNELS or math.prod(shape) > MOST_VALUES:
        raise InputError(
            f"the field is {sides(shape)}, beyond the limits of {_MOST_KERNELS:,} kernels and "
            f"{MOST_VALUES:,} values; use a coarser grid"
        )


def cell_centres(count: int) -> Tensor:
    """The centres of so many equal cells between 0 and 1."""
    return (torch.arange(count, dtype=torch.float64) + 0.5) / count


def mixing_weights(places: Tensor, points: Tensor) -> Tensor:
    """(places, points): the weights of linear interpolation, which is constant beyond the ends."""
    passed = ((points - places[:-1, None]) / places.diff()[:, None]).clamp(0, 1)
    ends = torch.ones_like(points)[None]
    return -torch.cat([ends, passed, 0 * ends]).diff(dim=0)


def kernels_at(field: KernelField, rows: Tensor, columns: Tensor) -> Tensor:
    """The kernels on another grid, whose lines are given as shares of the frame's sides."""
    down, across = (
        mixing_weights(places, points).to(field.kernels)
        for places, points in zip(field.places, (rows, columns), strict=True)
    )
    return torch.einsum("ri,cj,rc...->ij...", down, across, field.kernels)


def with_kernels(field: KernelField, kernels: Tensor) -> KernelField:
    """Other kernels, at the same places."""
    other = copy.copy(field)
    other.kernels = kernels
    return other


def field_within(field: KernelField, window: Sequence[slice], frame: Sequence[int]) -> KernelField:
    """The same blur, for a window on the last two axes of `frame`."""
    part, places = copy.copy(field), []
    for axis, (span, side) in enumerate(zip(window[-2:], frame[-2:], strict=True)):
        start, stop, _ = span.indices(side)
        moved = (field.places[axis] * side - start) / (stop - start)
        used = mixing_weights(moved, cell_centres(stop - start)).any(1).nonzero()
        first, count = int(used[0]), int(used[-1] - used[0]) + 1
        part.kernels = part.kernels.narrow(axis, first, count)
        places.append(moved[first : first + count])
    part.places = tuple(places)
    return part
