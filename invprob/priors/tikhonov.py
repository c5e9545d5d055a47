"""The quadratic prior ½‖Dx‖²."""

import math

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.cg import conjugate_gradients
from invprob.operators.transforms import Fourier
from invprob.priors.base import with_levels
from invprob.priors.sums import Addable
from invprob.support.checks import as_plane, check_choice, check_signals
from invprob.support.constants import HoldsFloat64
from invprob.support.errors import InputError
from invprob.support.per_item import PerItem, non_negative
from invprob.support.precision import without_autocast
from invprob.support.tensors import Array, dot


class Tikhonov(Addable, HoldsFloat64):
    """A quadratic prior, which makes the restored image a linear function of the data.

    `prior(z, sigma)` returns the u that minimises ½‖u − z‖² + σ²·s(u), for::

        s(x) = ½‖Dx‖² + ½·loading·‖x‖²

    Both terms of the cost are then quadratic, so β does not depend on the image's units.

    Args:
        D: The identity by default. "differences" takes circular first differences down and across,
            as the paper does. "laplacian" is the circular Laplacian of signals, images or stacks,
            which leaves slopes alone. It may also be a `LinearOperator`, or a matrix that acts on
            each flattened channel.
        loading: The weight of ‖x‖². The default is the paper's 0.01 for "differences", and
            otherwise 0.

    References:
        Tirer and Giryes, "Back-Projection based Fidelity Term for Ill-Posed Linear Inverse
        Problems", IEEE Transactions on Image Processing 29, 2020, Section II.
    """

    matrix: Tensor | None

    def __init__(self, D: LinearOperator | Array | None = None, loading: float | None = None):
        super().__init__()
        if isinstance(D, str):
            check_choice(D, "D as a name", ("differences", "laplacian"))
        self.differences = isinstance(D, str) and D == "differences"
        self.laplacian = isinstance(D, str) and D == "laplacian"
        self.operator = D if isinstance(D, LinearOperator) else None
        matrix = None if D is None or isinstance(D, str | LinearOperator) else as_plane(D, "D")
        self.register_buffer("matrix", matrix)
        default = 0.01 if self.differences else 0.0
        self.loading = float(non_negative(default if loading is None else loading, "loading"))

    @property
    def is_scalar(self) -> bool:
        """Whether DᵀD is a multiple of the identity."""
        is_named = self.differences or self.laplacian
        return not is_named and self.operator is None and self.matrix is None

    @without_autocast
    def hessian(self, x: Tensor) -> Tensor:
        """(DᵀD + loading·I)x."""
        check_signals(x, "x", complex_ok=True)
        if x.is_complex():
            return torch.complex(self.hessian(x.real), self.hessian(x.imag))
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
            product = -laplacian(x)
        elif self.laplacian:
            product = laplacian(laplacian(x))
        else:
            product = x
        return product + self.loading * x

    def value(self, x: Tensor) -> Tensor:
        """Evaluate the prior.

        Args:
            x: A batch of signals, images or stacks.

        Returns:
            s(x) for each batch item, (B,).
        """
        return dot(x, self.hessian(x)).flatten() / 2

    def forward(self, z: Tensor, sigma: PerItem) -> Tensor:
        check_signals(z, "z", complex_ok=True)
        if z.is_complex():
            return torch.complex(self(z.real, sigma), self(z.imag, sigma))
        z, levels = with_levels(z, sigma)
        weight = levels.square()
        if self.is_scalar:
            return z / (1 + weight * (1 + self.loading))
        if not self.differences and not self.laplacian:
            return conjugate_gradients(lambda u: u + weight * self.hessian(u), z)
        grid = tuple(z.shape[2:])
        spectrum = laplacian_spectrum(grid, z) ** (2 if self.laplacian else 1) + self.loading
        fourier = Fourier(grid)
        return fourier.synthesise(fourier.analyse(z) / (1 + weight * spectrum))


def laplacian(x: Tensor) -> Tensor:
    """Δx for a batch (B, C, *space): the sum of its circular second differences."""
    total = x * (-2 * (x.ndim - 2))
    for dim in range(2, x.ndim):
        rest = x.shape[dim] - 1
        for to, source, count in ((1, 0, rest), (0, 1, rest), (0, rest, 1), (rest, 0, 1)):
            total.narrow(dim, to, count).add_(x.narrow(dim, source, count))
    return total


def laplacian_spectrum(grid: tuple[int, ...], like: Tensor) -> Tensor:
    """The eigenvalues of −Δ on a periodic grid, laid out as `rfftn` lays them out."""
    spectrum = like.new_zeros(())
    for side in grid:
        angles = 2 * math.pi / side * torch.arange(side, dtype=like.dtype, device=like.device)
        spectrum = spectrum[..., None] + (2 - 2 * angles.cos())
    return spectrum[..., : grid[-1] // 2 + 1]
