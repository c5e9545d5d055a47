"""Operators that are stored as a matrix."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from invprob._errors import InputError
from invprob._memory import require_dense
from invprob._tensors import (
    Array,
    Constant,
    Scalar,
    as_plane,
    check_choice,
    check_count,
    check_positive,
    image_shape,
    is_zero,
)
from invprob.operators.cg import Map
from invprob.operators.products import Factor
from invprob.operators.routed import Loading, Route, RoutedOperator
from invprob.operators.spectrum import SingularBasis, largest_eigenvalue, loaded_inverse

# The matrix, its factors, and their float32 copies.
_COPIES = 5


class _Dense(Route):
    def __init__(self, matrix: Tensor, shape: tuple[int, int]) -> None:
        super().__init__(shape, (len(matrix),))
        self._matrix = Factor(matrix)

    def _decompose(self) -> tuple[Tensor, Tensor, Tensor]:
        u, values, vt = torch.linalg.svd(self._matrix.value, full_matrices=False)
        return u, values, vt

    @cached_property
    def _svd(self) -> tuple[Constant, Constant, Constant, float]:
        u, values, vt = self._decompose()
        return Constant(u), Constant(values), Constant(vt.contiguous()), float(values.max())

    def _weights(self, eps: Scalar, like: Tensor) -> tuple[Tensor, Tensor]:
        values = self._svd[1].like(like)
        return values, loaded_inverse(values.square(), eps, self._svd[3])

    def _image(self, flat: Tensor) -> Tensor:
        return torch.unflatten(flat, -1, self.in_shape)

    def forward(self, x: Tensor) -> Tensor:
        return self._matrix.apply(x.flatten(2))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._image(self._matrix.apply(y, transposed=True))

    def solve_gram(self, r: Tensor, eps: Loading = 0.0) -> Tensor:
        u = self._svd[0].like(r)
        coordinates = r @ u
        solution = (coordinates * self._weights(eps, r)[1]) @ u.T
        if len(u) > u.shape[1]:
            beyond_range = loaded_inverse(r.new_zeros(()), eps, self._svd[3])
            solution = solution + beyond_range * (r - coordinates @ u.T)
        return solution

    def pinv(self, y: Tensor, eps: Loading = 0.0) -> Tensor:
        values, inverse = self._weights(eps, y)
        return self._image(((y @ self._svd[0].like(y)) * values * inverse) @ self._svd[2].like(y))

    def norm(self) -> float:
        # Float32 halves the memory traffic, which is all that this costs.
        dtype = torch.float32 if self._matrix.value.numel() > 2**22 else torch.float64
        start = self._random(self.out_shape, torch.Generator().manual_seed(0)).to(dtype)
        return math.sqrt(largest_eigenvalue(self._gram, start))

    def singular_values(self) -> Tensor:
        return self._svd[1].value

    def _normal_map(self, eps: Scalar | None, like: Tensor) -> Map | None:
        if eps is None:
            return None
        values, inverse = self._weights(eps, like)
        vt, gain = self._svd[2].like(like), values.square() * inverse
        return lambda x: self._image(((x.flatten(2) @ vt.T) * gain) @ vt)

    def _singular_basis(self) -> SingularBasis:
        return SingularBasis(self._svd[1].value, lambda x: x.flatten(2) @ self._svd[2].value.T)


class _WellConditioned(_Dense):
    """Far from singular, so AAᵀ = LLᵀ may be formed: many times quicker than the SVD of A."""

    def _gram_matrix(self) -> Tensor:
        matrix = self._matrix.value.numpy()
        return torch.from_numpy(matrix @ matrix.T)  # NumPy sees the symmetry, and does half.

    def _decompose(self) -> tuple[Tensor, Tensor, Tensor]:
        squares, u = torch.linalg.eigh(self._gram_matrix())
        values = squares.sqrt()
        return u, values, (u / values).T @ self._matrix.value

    @cached_property
    def _whitening(self) -> Constant:
        from scipy.linalg import cholesky, lapack

        inverse, _ = lapack.dtrtri(cholesky(self._gram_matrix().numpy(), lower=True), lower=True)
        return Constant(torch.from_numpy(inverse))

    @cached_property
    def _orthonormal_rows(self) -> Factor:
        from scipy.linalg import blas

        whitening, matrix = self._whitening.value.numpy(), self._matrix.value.numpy()
        columns = blas.dtrmm(1.0, whitening, matrix.T, side=1, lower=True, trans_a=True)
        return Factor(torch.from_numpy(columns.T))

    def solve_gram(self, r: Tensor, eps: Loading = 0.0) -> Tensor:
        if not is_zero(eps):
            return super().solve_gram(r, eps)
        return r @ self._whitening.like(r).T @ self._whitening.like(r)

    def pinv(self, y: Tensor, eps: Loading = 0.0) -> Tensor:
        if not is_zero(eps):
            return super().pinv(y, eps)
        white = y @ self._whitening.like(y).T
        return self._image(self._orthonormal_rows.apply(white, transposed=True))

    def _normal_map(self, eps: Scalar | None, like: Tensor) -> Map | None:
        if eps is None or not is_zero(eps):
            return super()._normal_map(eps, like)
        rows = self._orthonormal_rows
        return lambda x: self._image(rows.apply(rows.apply(x.flatten(2)), transposed=True))


class Matrix(RoutedOperator):
    """Multiply each flattened channel by an m × (H·W) matrix of any rank; y is (B, C, m)."""

    matrix: Tensor

    def __init__(self, matrix: Array, shape: Sequence[int]) -> None:
        self._shape = image_shape(shape)
        size = np.shape(matrix)
        if len(size) != 2 or size[1] != math.prod(self._shape):
            raise InputError(
                f"the matrix has shape {tuple(size)}; images of {self._shape} need "
                f"(m, {math.prod(self._shape)})"
            )
        require_dense(size[0], size[1], _COPIES, "subclass LinearOperator to apply it implicitly")
        super().__init__("matrix", as_plane(matrix, "the matrix"))

    def _choose_route(self, definition: Tensor) -> Route:
        return _Dense(definition, self._shape)


class CompressedSensing(RoutedOperator):
    """m = ⌊ratio·H·W⌋ measurements with N(0, 1/m) weights, the same for every channel.

    With `basis="haar"` they measure the image's orthonormal Haar coefficients. y is (B, C, m).
    """

    matrix: Tensor

    def __init__(
        self, shape: Sequence[int], ratio: float, seed: int = 0, basis: str | None = None
    ) -> None:
        self._shape = image_shape(shape)
        check_choice(basis, "basis", (None, "haar"))
        n = math.prod(self._shape)
        m = math.floor(check_positive(ratio, "ratio") * n + 1e-9)
        if not 1 <= m <= n:
            raise InputError(f"ratio must lie between 1/{n} and 1 for this shape, not {ratio}")
        require_dense(m, n, _COPIES, "use a smaller image or ratio, or SubsampledFourier")
        rng = np.random.default_rng(check_count(seed, "seed", least=0))
        matrix = torch.from_numpy(rng.standard_normal((m, n))).div_(math.sqrt(m))
        if basis == "haar":
            _haar_synthesis(matrix.view(m, *self._shape))
        super().__init__("matrix", matrix)

    def _choose_route(self, definition: Tensor) -> Route:
        m, n = definition.shape
        return (_WellConditioned if m <= 0.9 * n else _Dense)(definition, self._shape)


def _haar_synthesis(coefficients: Tensor) -> None:
    """Turn multilevel Haar coefficients into images, in place. An odd sample is carried along."""
    height, width = coefficients.shape[-2:]
    if height == width == 1:
        return
    _haar_synthesis(coefficients[..., : (height + 1) // 2, : (width + 1) // 2])
    for view in (coefficients, coefficients.mT):
        pairs = view.shape[-1] // 2
        means, details = view.clone().tensor_split([view.shape[-1] - pairs], -1)
        view[..., 0 : 2 * pairs : 2] = (means[..., :pairs] + details) / math.sqrt(2)
        view[..., 1 : 2 * pairs : 2] = (means[..., :pairs] - details) / math.sqrt(2)
        view[..., 2 * pairs :] = means[..., pairs:]
