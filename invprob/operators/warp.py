"""Moving an image by a homography or a flow, with cubic interpolation."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.stored import StoredOperator, learned_or
from invprob.support.checks import as_real, image_shape, sides
from invprob.support.constants import Constant
from invprob.support.errors import InputError
from invprob.support.tensors import Array


class Warp(StoredOperator):
    """Resample an image: y[p] = x[T(p)], for each pixel p = (row, column).

    Values between pixels come from Keys's cubic. Beyond the frame, the edge's pixels are repeated.

    Args:
        motion: A homography M (3, 3), for which T(p) is M·(row, column, 1) over its last entry; or
            a flow (H, W, 2), for which T(p) = p + flow[p]. A leading axis gives each batch item its
            own. A tensor that requires a gradient is not copied, and so can be learned.
        shape: The (H, W) of x and y.

    References:
        Keys, "Cubic Convolution Interpolation for Digital Image Processing", IEEE Transactions on
        Acoustics, Speech, and Signal Processing 29, 1981.
    """

    motion: Tensor
    _takes_complex = True

    def __init__(self, motion: Array, shape: Sequence[int]) -> None:
        self._shape, values = image_shape(shape), as_real(motion, "the motion")
        is_homography = values.shape[-2:] == (3, 3)
        self._own = (3, 3) if is_homography else (*self._shape, 2)
        if self._own not in (values.shape, values.shape[1:]):
            raise InputError(
                f"the motion is {sides(values.shape)}; give a 3×3 homography or a "
                f"{sides((*self._shape, 2))} flow, or one for each item"
            )
        super().__init__("motion", learned_or(motion, values))

    def _implement(self, definition: Tensor) -> LinearOperator:
        motion = definition.reshape(-1, *self._own)
        pixels = torch.cartesian_prod(*(torch.arange(side) for side in self._shape)).to(motion)
        if self._own != (3, 3):
            return _Interpolation(pixels + motion.flatten(1, 2), self._shape)
        moved = pixels @ motion[..., :2].mT + motion[:, None, :, 2]
        return _Interpolation((moved[..., :2] / moved[..., 2:]).nan_to_num(0), self._shape)

    def example_batch(self) -> Tensor:
        return self.motion.detach().new_empty(len(self.motion.reshape(-1, *self._own)), 1, 0)

    def for_items(self, items: Tensor) -> LinearOperator:
        motion = self.motion.reshape(-1, *self._own)
        return self if len(motion) == 1 else Warp(motion[items.to(motion.device)], self._shape)


class _Interpolation(LinearOperator):
    """Reads x at `places` (B or 1, H·W, 2), as a sum over 4×4 neighbours."""

    def __init__(self, places: Tensor, shape: tuple[int, int]) -> None:
        super().__init__(shape, shape)
        axes = []
        for place, side in zip(places[:, None].unbind(-1), shape, strict=True):
            below = (place := place.clamp(-1, side)).detach().floor()
            t, u = place - below, 1 - (place - below)
            weights = (
                -t * u * u / 2,
                u + t * u * (1 - 1.5 * t),
                t + t * u * (1 - 1.5 * u),
                -t * t * u / 2,
            )
            pixels = ((below.long() + step).clamp(0, side - 1) for step in range(-1, 3))
            axes.append(list(zip(pixels, weights, strict=True)))
        self._taps = [
            (Constant(shape[1] * row + column), Constant(down * across))
            for (row, down), (column, across) in itertools.product(*axes)
        ]

    def _neighbours(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(at.like(like), weight.like(like)) for at, weight in self._taps]

    def forward(self, x: Tensor) -> Tensor:
        terms = (x.flatten(2).take_along_dim(at, 2) * weight for at, weight in self._neighbours(x))
        y = sum(terms, x.new_zeros(()))
        return y.view(*y.shape[:2], *self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(())
        for at, weight in self._neighbours(y):
            share = y.flatten(2) * weight
            x = x.expand_as(share).scatter_add(2, at.expand_as(share), share)
        return x.view(*x.shape[:2], *self.in_shape)
