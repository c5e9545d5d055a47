"""Moving an image by a homography or a flow, with cubic interpolation."""

import functools
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.stored import StoredOperator, learned_or
from invprob.support.accelerated import is_plain, numba_serves
from invprob.support.checks import as_real, image_shape, sides
from invprob.support.constants import Constant
from invprob.support.errors import InputError
from invprob.support.tensors import Array, has_data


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
            return Interpolation(pixels + motion.flatten(1, 2), self._shape, self._shape)
        moved = pixels @ motion[..., :2].mT + motion[:, None, :, 2]
        return Interpolation((moved[..., :2] / moved[..., 2:]).nan_to_num(0), *[self._shape] * 2)

    def example_batch(self) -> Tensor:
        return self.motion.detach().new_empty(len(self.motion.reshape(-1, *self._own)), 1, 0)

    def for_items(self, items: Tensor) -> LinearOperator:
        motion = self.motion.reshape(-1, *self._own)
        return self if len(motion) == 1 else Warp(motion[items.to(motion.device)], self._shape)


class Interpolation(LinearOperator):
    """Reads x at `places` (B or 1, the pixels of `out_shape`, 2), as a sum over 4×4 neighbours."""

    def __init__(self, places: Tensor, in_shape: Sequence[int], out_shape: Sequence[int]) -> None:
        super().__init__(in_shape, out_shape)
        self._places = places

    @functools.cached_property
    def _taps(self) -> list[tuple[Constant, Constant]]:
        places, shape = self._places, self.in_shape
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
        return [
            (Constant(shape[1] * row + column), Constant(down * across))
            for (row, down), (column, across) in itertools.product(*axes)
        ]

    def _neighbours(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(at.like(like), weight.like(like)) for at, weight in self._taps]

    def _is_compiled(self, batch: Tensor) -> bool:
        are_plain = (numba_serves(t) and is_plain(t) and has_data(t) for t in (batch, self._places))
        return not torch.compiler.is_compiling() and not batch.is_complex() and all(are_plain)

    def _on_cpu(self, batch: Tensor, is_forward: bool) -> Tensor:
        from invprob.operators.warp_kernel import interpolate

        count, shape = max(len(batch), len(self._places)), batch.shape[1:]
        result = batch.new_zeros(
            count, shape[0], *(self.out_shape if is_forward else self.in_shape)
        )
        given = batch.expand(count, *shape).contiguous()
        places = self._places.to(batch).expand(count, -1, -1).contiguous()
        for x, y, own in zip(
            *((given, result) if is_forward else (result, given)), places, strict=True
        ):
            interpolate(x.numpy(), y.flatten(1).numpy(), own.numpy(), is_forward)
        return result

    def forward(self, x: Tensor) -> Tensor:
        if self._is_compiled(x):
            return self._on_cpu(x, is_forward=True)
        terms = (x.flatten(2).take_along_dim(at, 2) * weight for at, weight in self._neighbours(x))
        y = sum(terms, x.new_zeros(()))
        return y.view(*y.shape[:2], *self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._is_compiled(y):
            return self._on_cpu(y, is_forward=False)
        x = y.new_zeros(())
        for at, weight in self._neighbours(y):
            share = y.flatten(2) * weight
            x = x.expand_as(share).scatter_add(2, at.expand_as(share), share)
        return x.view(*x.shape[:2], *self.in_shape)
