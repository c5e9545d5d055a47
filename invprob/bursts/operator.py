"""The operator of a burst: for each frame a blur, a sampling and a weight."""

import functools
import math
from collections.abc import Sequence

from torch import Tensor

from invprob.blind.patches import transfer
from invprob.operators.algebra import Product, Stack
from invprob.operators.base import LinearOperator
from invprob.operators.convolution import Blur
from invprob.operators.covariance import WHITE, Covariance
from invprob.operators.gram import GramSolver, Iterative, Normal
from invprob.operators.sampling import Identity, Inpainting
from invprob.operators.transforms import Fourier, fast_length, power
from invprob.operators.warp import Interpolation
from invprob.support.tensors import Scalar


class Burst(Product):
    """y has the channels of each of N frames in turn.

    Where all frames are seen, AᵀA is nearly a convolution, whose inverse preconditions it.

    Args:
        kernels: (N, k, k), or one for all. x has k − 1 more pixels a side than they leave.
        weights: (N, 1, H, W), whose roots multiply the frames.
        shape: That of x.
        places: (N, 2, H, W), at which the blurred x is read. Warping and reducing at once, after
            the blur, is Downsample · Blur · Warp with the kernel turned.
    """

    def __init__(
        self, kernels: Tensor, weights: Tensor | None, shape: Sequence[int], places: Tensor | None
    ) -> None:
        blurs: list[LinearOperator] = [Blur(kernel, shape, "valid") for kernel in kernels]
        inner, parts = blurs[0].out_shape, []
        shared = blurs.pop() if len(kernels) == 1 else Identity(shape)
        for k in range(len(kernels if places is None else places)):
            chain = blurs[k : k + 1]
            if places is not None:
                chain.append(Interpolation(places[k].flatten(1).T[None], inner, places.shape[2:]))
            if weights is not None:
                chain.append(Inpainting(weights[k, None].sqrt(), weights.shape[2:]))
            parts.append(functools.reduce(lambda first, second: second @ first, chain))
        super().__init__([Stack(parts), shared])
        self._kernels, self._grid = kernels, tuple(map(fast_length, shape))
        self._shares = (
            1.0 if weights is None else weights.sum((1, 2, 3), True)[:, 0] / math.prod(inner)
        )

    @functools.cached_property
    def _spectrum(self) -> Tensor:
        return (self._shares * power(transfer(self._kernels, self._grid))).sum(0)

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        inverse = Fourier(self._grid).filter(1 / (self._spectrum + eps))
        normal = Iterative(self.H, lambda x: self.apply_normal(x) + eps * x, eps, WHITE, inverse)
        return Normal(self, normal, eps)
