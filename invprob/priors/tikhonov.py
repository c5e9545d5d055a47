"""The quadratic prior ½‖Dx‖²."""

import math

import torch
from torch import Tensor, nn
from torch.fft import irfft2, rfft2

from invprob._errors import InputError
from invprob._tensors import (
    Array,
    PerItem,
    as_plane,
    check_batch,
    check_choice,
    dot,
    non_negative,
    without_autocast,
)
from invprob.operators.base import LinearOperator
from invprob.operators.cg import conjugate_gradients
from invprob.priors.base import checked


class Tikhonov(nn.Module):
    """s(x) = ½ xᵀ(DᵀD + loading·I)x, and `prior(z, σ)` minimises ½‖u − z‖² + σ²·s(u).

    D is the identity by default, "differences" for circular first differences down and across
    (the paper's, with its loading of 0.01 by default), a `LinearOperator`, or a matrix that acts
    on each flattened channel. Both terms of the cost are quadratic, so β has no unit here.
    """

    matrix: Tensor | None

    def __init__(self, D: LinearOperator | Array | None = None, loading: float | None = None):
        super().__init__()
        if isinstance(D, str):
            check_choice(D, "D as a name", ("differences",))
        self.differences = isinstance(D, str)
        self.operator = D if isinstance(D, LinearOperator) else None
        matrix = None if D is None or isinstance(D, str | LinearOperator) else as_plane(D, "D")
        self.register_buffer("matrix", matrix)
        default = 0.01 if self.differences else 0.0
        self.loading = float(non_negative(default if loading is None else loading, "loading"))

    @property
    def is_scalar(self) -> bool:
        """Whether DᵀD is a multiple of the identity."""
        return not self.differences and self.operator is None and self.matrix is None

    @without_autocast
    def hessian(self, x: Tensor) -> Tensor:
        """(DᵀD + loading·I)x."""
        check_batch(x, "x")
        if self.operator is not None:
            product = self.operator.adjoint(self.operator(x))
        elif self.matrix is not None:
            if self.matrix.shape[1] != x[0, 0].numel():
                raise InputError(
                    f"D has {self.matrix.shape[1]} columns, and the image {x[0, 0].numel()} pixels"
                )
            matrix = self.matrix.to(x)
            product = (x.flatten(2) @ matrix.T @ matrix).view(x.shape)
        elif self.differences:
            product = 4 * x - x.roll(1, -1) - x.roll(-1, -1) - x.roll(1, -2) - x.roll(-1, -2)
        else:
            product = x
        return product + self.loading * x

    def value(self, x: Tensor) -> Tensor:
        """s(x), shape (B,)."""
        return dot(x, self.hessian(x)).flatten() / 2

    def forward(self, z: Tensor, sigma: PerItem) -> Tensor:
        z, levels = checked(z, sigma)
        weight = levels.square()
        if self.is_scalar:
            return z / (1 + weight * (1 + self.loading))
        if not self.differences:
            return conjugate_gradients(lambda u: u + weight * self.hessian(u), z)
        down, across = (
            2 - 2 * (2 * math.pi / n * torch.arange(n, dtype=z.dtype, device=z.device)).cos()
            for n in z.shape[2:]
        )
        spectrum = down[:, None] + across[: z.shape[3] // 2 + 1] + self.loading
        smooth: Tensor = irfft2(rfft2(z) / (1 + weight * spectrum), s=z.shape[2:])
        return smooth
