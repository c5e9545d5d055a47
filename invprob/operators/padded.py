"""Convolution under any boundary, as a circular one on a larger grid."""

import math

import torch
from torch import Tensor

from invprob._tensors import Constant, Scalar
from invprob.operators.boundaries import Axis
from invprob.operators.cg import Map
from invprob.operators.circular import Circular
from invprob.operators.routed import Route

# The circular inverse is wrong at the frame by its largest gain, so the gain is capped.
_PRECONDITIONER_FLOOR = 1e-4


def fast_length(least: int) -> int:
    """The smallest even length of at least `least` with no prime factor above 7."""
    length = least + least % 2
    while 210**16 % length:
        length += 2
    return length


class Padded(Route):
    """A = crop ∘ circular convolution ∘ extension. The circular inverse preconditions CG."""

    def __init__(self, kernel: Tensor, rows: Axis, columns: Axis) -> None:
        super().__init__((rows.length, columns.length), (rows.samples, columns.samples))
        self._axes, scale = (rows, columns), rows.scale
        height, width = (scale * fast_length(math.ceil(a.extended / scale)) for a in self._axes)
        origin = (rows.taps - 1 + rows.offset, columns.taps - 1 + columns.offset)
        self._circular = Circular(kernel, (height, width), scale, origin)
        self._sources = [Constant(axis.sources()) for axis in self._axes]
        self._boundary = rows.boundary
        self._warm_cg_steps = 2 if self._boundary == "valid" else None

    def forward(self, x: Tensor) -> Tensor:
        if self._boundary != "valid":
            rows, columns = self._axes
            margins = (columns.before, columns.after, rows.before, rows.after)
            mode = "constant" if self._boundary == "zero" else self._boundary
            x = torch.nn.functional.pad(x, margins, mode)
        return self._circular.forward(x)[..., : self.out_shape[0], : self.out_shape[1]]

    def adjoint(self, y: Tensor) -> Tensor:
        x = self._circular.adjoint(y)
        for dim, axis, sources in zip((-2, -1), self._axes, self._sources, strict=True):
            inside = x.narrow(dim, axis.before, axis.length)
            if self._boundary not in ("valid", "zero"):
                inside = inside.clone()
                for start, count in ((0, axis.before), (axis.before + axis.length, axis.after)):
                    copied = sources.like(y).narrow(0, start, count)
                    inside.index_add_(dim, copied, x.narrow(dim, start, count))
            x = inside
        return x

    def _loaded_gram(self, eps: Scalar, like: Tensor) -> Map:
        if self._boundary != "valid":
            return super()._loaded_gram(eps, like)
        # Nothing folds back here, so AAᵀ is a corner of the circulant Gram matrix.
        return self._circular.coarse_filter(self._circular.gram_spectrum.like(like) + eps)

    def _preconditioner(self, eps: Scalar, like: Tensor) -> Map:
        floor = _PRECONDITIONER_FLOOR * self._circular.norm() ** 2
        return self._circular.coarse_filter(self._circular.inverse_spectrum(eps + floor, like))
