"""Leaving clipped highlights out of the fit. Taken at face value, their edges ring."""

from torch import Tensor

from invprob._tensors import Scalar
from invprob.operators.base import LinearOperator
from invprob.operators.cg import Map
from invprob.operators.convolution import Downsample

_LEAST_SHARE, _MOST_SHARE = 2e-4, 0.9


def clipped_share(y: Tensor) -> float:
    """The share of the values that sit on a plateau at white; 0 if there is none."""
    if not 0.999 < y.max() < 1.001:
        return 0.0
    count = int((y == y.max()).count_nonzero())
    is_plateau = max(8, _LEAST_SHARE * y.numel()) < count < _MOST_SHARE * y.numel()
    return is_plateau * count / y.numel()


class PartlySeen(LinearOperator):
    """A blur with gaps in its output, which the circular inverse still preconditions."""

    _warm_cg_steps = 3

    def __init__(self, blur: Downsample, seen: Tensor) -> None:
        super().__init__(blur.in_shape, blur.out_shape)
        self._blur, self._seen = blur._by_transform, seen

    def forward(self, x: Tensor) -> Tensor:
        return self._seen * self._blur.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._blur.adjoint(self._seen * y)

    def _loaded_gram(self, eps: Scalar, like: Tensor) -> Map:
        return self._within_seen(self._blur._loaded_gram(eps, like))

    def _preconditioner(self, eps: Scalar, like: Tensor) -> Map:
        return self._within_seen(self._blur._preconditioner(eps, like))

    def _within_seen(self, linear: Map) -> Map:
        return lambda r: self._seen * linear(self._seen * r)
