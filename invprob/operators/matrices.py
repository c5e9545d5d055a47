"""Operators that are stored as a matrix."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.covariance import Covariance
from invprob.operators.dense import Dense, WellConditioned
from invprob.operators.gram import GramSolver, Iterative, gram_map
from invprob.operators.stored import StoredOperator
from invprob.support.checks import (
    as_plane,
    as_real,
    check_choice,
    check_count,
    check_positive,
    image_shape,
    signal_shape,
)
from invprob.support.constants import Constant
from invprob.support.errors import InputError
from invprob.support.memory import require_dense
from invprob.support.tensors import Scalar

# The matrix, its factors, and their float32 copies.
_COPIES = 5


class Matrix(StoredOperator):
    """Multiply each flattened channel by an m × n matrix of any rank, so that y is (B, C, m).

    Args:
        matrix: A dense array, which is factorised once; or a SciPy or torch sparse matrix, which
            stays sparse, and whose pseudo-inverse is found by conjugate gradients.
        shape: The (N,), (H, W) or (D, H, W) of x, with n values in all.
    """

    matrix: Tensor

    def __init__(self, matrix: Any, shape: Sequence[int]) -> None:
        self._shape = signal_shape(shape)
        size = np.shape(matrix)
        if len(size) != 2 or size[1] != math.prod(self._shape):
            raise InputError(
                f"the matrix has shape {tuple(size)}; images of {self._shape} need "
                f"(m, {math.prod(self._shape)})"
            )
        stored = _as_sparse(matrix)
        if stored is None:
            remedy = "give a sparse matrix, or subclass LinearOperator"
            require_dense(size[0], size[1], _COPIES, remedy)
            stored = as_plane(matrix, "the matrix")
        super().__init__("matrix", stored)

    def _implement(self, definition: Tensor) -> LinearOperator:
        return (_Sparse if definition.is_sparse else Dense)(definition, self._shape)


def _as_sparse(matrix: Any) -> Tensor | None:
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        places, values = entries.indices(), entries.values()
    elif hasattr(matrix, "tocoo"):
        listed = matrix.tocoo()
        places, values = torch.from_numpy(np.stack([listed.row, listed.col])), listed.data
    else:
        return None
    values = as_real(values, "the matrix")
    return torch.sparse_coo_tensor(places, values, matrix.shape, check_invariants=True).coalesce()


class _Sparse(LinearOperator):
    def __init__(self, matrix: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__(shape, (len(matrix),))
        self._matrix = matrix.coalesce()
        self._compressed: dict[tuple[bool, torch.device, torch.dtype], Tensor] = {}
        squares = self._matrix.values().square()
        rows = self._matrix.indices()[0]
        self._gram_diagonal = Constant(squares.new_zeros(len(matrix)).index_add_(0, rows, squares))

    def _times(self, vectors: Tensor, transposed: bool) -> Tensor:
        key = (transposed, vectors.device, vectors.dtype)
        if key not in self._compressed:
            with warnings.catch_warnings(), torch.inference_mode(False):
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                matrix = self._matrix.t() if transposed else self._matrix
                self._compressed[key] = matrix.to(*key[1:]).to_sparse_csr()
        columns = self._compressed[key] @ vectors.flatten(0, 1).T
        return columns.T.reshape(*vectors.shape[:2], -1)

    def forward(self, x: Tensor) -> Tensor:
        return self._times(x.flatten(2), transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.unflatten(self._times(y, transposed=True), -1, self.in_shape)

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        diagonal = self._gram_diagonal.like(like) + eps * noise.typical(like, ())
        scaling = torch.where(diagonal > 0, 1 / diagonal.detach(), 1)
        return Iterative(self, gram_map(self, eps, noise), eps, noise, lambda r: scaling * r)

    def example_batch(self) -> Tensor:
        return torch.empty(1, 1, 0, dtype=torch.float64)


class CompressedSensing(StoredOperator):
    """Take random Gaussian measurements of an image.

    Each channel is multiplied by the same matrix of m = ⌊ratio·H·W⌋ rows, whose entries are drawn
    from N(0, 1/m), so y is (B, C, m). The matrix is held in memory, and factorised once.

    Args:
        shape: The (H, W) of x.
        ratio: The number of measurements for each pixel, up to 1.
        seed: Seeds the matrix.
        basis: With "haar", the image's orthonormal Haar coefficients are measured, not its pixels.

    References:
        Tirer and Giryes, "Back-Projection based Fidelity Term for Ill-Posed Linear Inverse
        Problems", IEEE Transactions on Image Processing 29, 2020.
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

    def _implement(self, definition: Tensor) -> LinearOperator:
        m, n = definition.shape
        return (WellConditioned if m <= 0.9 * n else Dense)(definition, self._shape)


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
