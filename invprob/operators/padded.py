"""Convolution under any boundary, as a circular one on a larger grid."""

import math
from collections.abc import Sequence

from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.boundaries import Axis, Extension
from invprob.operators.circular import Circular
from invprob.operators.covariance import Covariance
from invprob.operators.gram import GramSolver, Iterative, gram_map
from invprob.operators.transforms import corner, fast_length
from invprob.support.tensors import Map, Scalar


class Padded(LinearOperator):
    """A = crop ∘ circular convolution ∘ extension. The circular inverse preconditions CG."""

    def __init__(self, kernel: Tensor, axes: Sequence[Axis]) -> None:
        super().__init__([axis.length for axis in axes], [axis.samples for axis in axes])
        self._extension, scale = Extension(axes), axes[0].scale
        grid = tuple(scale * fast_length(math.ceil(axis.extended / scale)) for axis in axes)
        origin = tuple(axis.taps - 1 + axis.offset for axis in axes)
        self.circular = Circular(kernel, grid, scale, origin)

    def forward(self, x: Tensor) -> Tensor:
        return corner(self.circular.forward(self._extension.forward(x)), self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._extension.adjoint(self.circular.adjoint(y))

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        if self._extension.boundary == "valid":
            # Nothing folds back here, so AAᵀ is a corner of the circulant Gram matrix.
            return self.circular.corner_solver(self, eps, like, noise)
        preconditioner = self.preconditioner(eps, like, noise)
        return Iterative(self, gram_map(self, eps, noise), eps, noise, preconditioner)

    def preconditioner(self, eps: Scalar, like: Tensor, noise: Covariance) -> Map:
        return self.circular.preconditioner(eps, like, noise)

    def example_batch(self) -> Tensor:
        return self.circular.example_batch()
