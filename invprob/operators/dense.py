"""Dense matrices, and the factorisations that solve their Gram systems."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator, random_batch
from invprob.operators.covariance import Covariance
from invprob.operators.gram import Diagonalised, GramSolver
from invprob.operators.products import Factor
from invprob.operators.spectrum import SingularBasis, largest_eigenvalue, loaded_inverse
from invprob.operators.transforms import Transform
from invprob.support.constants import Constant
from invprob.support.per_item import is_zero
from invprob.support.tensors import Scalar


@dataclass(kw_only=True)
class _Tall(Diagonalised):
    """U does not span all of y's space. On the rest, the inverse is `beyond_range`."""

    beyond_range: Tensor

    def solve(self, r: Tensor) -> Tensor:
        return self.left.filter(self.inverse - self.beyond_range)(r) + self.beyond_range * r


class Dense(LinearOperator):
    def __init__(self, matrix: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__(shape, (len(matrix),))
        self._matrix = Factor(matrix)

    def _decompose(self) -> tuple[Tensor, Tensor, Tensor]:
        u, values, vt = torch.linalg.svd(self._matrix.value, full_matrices=False)
        return u, values, vt

    @cached_property
    def _svd(self) -> tuple[Constant, Constant, Factor, float]:
        u, values, vt = self._decompose()
        return Constant(u), Constant(values), Factor(vt.contiguous()), float(values.max())

    def _on_images(self, rows: Factor) -> Transform:
        return Transform(
            lambda x: rows.apply(x.flatten(2)),
            lambda z: torch.unflatten(rows.apply(z, transposed=True), -1, self.in_shape),
        )

    def forward(self, x: Tensor) -> Tensor:
        return self._on_images(self._matrix).analyse(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._on_images(self._matrix).synthesise(y)

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        variance = noise.eigenvalues(like)
        if variance is None or noise.known is not None or self._matrix.value.requires_grad:
            return super().gram_solver(eps, like, noise)
        return self._factorised_solver(eps if is_zero(eps) else eps * variance, like)

    def _factorised_solver(self, loading: Scalar, like: Tensor) -> GramSolver:
        u, values, largest = self._svd[0].like(like), self._svd[1].like(like), self._svd[3]
        left, right = Transform(lambda r: r @ u, lambda z: z @ u.T), self._on_images(self._svd[2])
        inverse = loaded_inverse(values.square(), loading, largest)
        if len(u) == u.shape[1]:
            return Diagonalised(self, left, inverse, right, values)
        beyond_range = loaded_inverse(like.new_zeros(()), loading, largest)
        return _Tall(self, left, inverse, right, values, beyond_range=beyond_range)

    def norm(self) -> float:
        # Float32 halves the memory traffic, which is all that this costs.
        dtype = torch.float32 if self._matrix.value.numel() > 2**22 else torch.float64
        rng = torch.Generator().manual_seed(0)
        start = random_batch(self.example_batch(), self.out_shape, rng).to(dtype)
        with torch.no_grad():
            return math.sqrt(largest_eigenvalue(lambda r: self.forward(self.adjoint(r)), start))

    def singular_values(self) -> Tensor:
        return self._svd[1].value

    def singular_basis(self) -> SingularBasis:
        return SingularBasis(self._svd[1].value, lambda x: x.flatten(2) @ self._svd[2].value.T)


class WellConditioned(Dense):
    """Far from singular, so AAᵀ = LLᵀ may be formed: many times quicker than the SVD of A."""

    def _gram_matrix(self) -> Tensor:
        matrix = self._matrix.value.detach().cpu().numpy()
        return torch.from_numpy(matrix @ matrix.T)  # NumPy sees the symmetry, and does half.

    def _decompose(self) -> tuple[Tensor, Tensor, Tensor]:
        squares, u = torch.linalg.eigh(self._gram_matrix())
        values = squares.sqrt()
        return u, values, (u / values).T @ self._matrix.value

    @cached_property
    def _cholesky(self) -> tuple[Constant, Factor]:
        """L⁻¹, and L⁻¹A, whose rows are orthonormal."""
        from scipy.linalg import blas, cholesky, lapack

        inverse, _ = lapack.dtrtri(cholesky(self._gram_matrix().numpy(), lower=True), lower=True)
        matrix = self._matrix.value.numpy()
        columns = blas.dtrmm(1.0, inverse, matrix.T, side=1, lower=True, trans_a=True)
        return Constant(torch.from_numpy(inverse)), Factor(torch.from_numpy(columns.T))

    def _factorised_solver(self, loading: Scalar, like: Tensor) -> GramSolver:
        if not is_zero(loading):
            return super()._factorised_solver(loading, like)
        # With no loading, L⁻¹ serves in place of U, and makes every singular value 1.
        whitening, one = self._cholesky[0].like(like), like.new_ones(())
        left = Transform(lambda r: r @ whitening.T, lambda z: z @ whitening)
        return Diagonalised(self, left, one, self._on_images(self._cholesky[1]), one)
