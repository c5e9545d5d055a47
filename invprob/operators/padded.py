"""Convolution under any boundary, as a circular one on a larger grid."""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

from invprob.operators.base import LinearOperator
from invprob.operators.boundaries import Axis
from invprob.operators.circular import Circular
from invprob.operators.covariance import Covariance
from invprob.operators.gram import GramSolver, Iterative, gram_map
from invprob.operators.transforms import corner, fast_length
from invprob.support.constants import Constant
from invprob.support.tensors import Map, Scalar


class Padded(LinearOperator):
    """A = crop ∘ circular convolution ∘ extension. The circular inverse preconditions CG."""

    def __init__(self, kernel: Tensor, axes: Sequence[Axis]) -> None:
        super().__init__([axis.length for axis in axes], [axis.samples for axis in axes])
        self._axes, self._boundary, scale = axes, axes[0].boundary, axes[0].scale
        grid = tuple(scale * fast_length(math.ceil(axis.extended / scale)) for axis in axes)
        origin = tuple(axis.taps - 1 + axis.offset for axis in axes)
        self.circular = Circular(kernel, grid, scale, origin)
        self._sources = [Constant(axis.sources()) for axis in axes]

    def forward(self, x: Tensor) -> Tensor:
        if self._boundary != "valid":
            margins = [side for axis in reversed(self._axes) for side in (axis.before, axis.after)]
            x = pad(x, margins, "constant" if self._boundary == "zero" else self._boundary)
        return corner(self.circular.forward(x), self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        x = self.circular.adjoint(y)
        for dim, (axis, sources) in enumerate(zip(self._axes, self._sources, strict=True), 2):
            inside = x.narrow(dim, axis.before, axis.length)
            if self._boundary not in ("valid", "zero"):
                inside = inside.clone()
                for start, count in ((0, axis.before), (axis.before + axis.length, axis.after)):
                    copied = sources.like(y).narrow(0, start, count)
                    inside.index_add_(dim, copied, x.narrow(dim, start, count))
            x = inside
        return x

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        if self._boundary == "valid":
            # Nothing folds back here, so AAᵀ is a corner of the circulant Gram matrix.
            return self.circular.corner_solver(self, eps, like, noise)
        preconditioner = self.preconditioner(eps, like, noise)
        return Iterative(self, gram_map(self, eps, noise), eps, noise, preconditioner)

    def preconditioner(self, eps: Scalar, like: Tensor, noise: Covariance) -> Map:
        return self.circular.preconditioner(eps, like, noise)

    def example_batch(self) -> Tensor:
        return self.circular.example_batch()
