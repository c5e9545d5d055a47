"""Convolution with a separable kernel: A = A₁ ⊗ A₂, solved exactly by two small SVDs."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.covariance import Covariance
from invprob.operators.gram import Diagonalised, GramSolver
from invprob.operators.spectrum import SingularBasis, loaded_inverse
from invprob.operators.transforms import Transform
from invprob.support.constants import Constant
from invprob.support.per_item import is_zero
from invprob.support.tensors import Scalar

_BLOCK = 64
# Up to this condition number, Aᵀ(AAᵀ + εI)⁻¹ is accurate even in float32.
_WELL_CONDITIONED = 100.0


def split_kernel(kernel: Tensor) -> tuple[Tensor, Tensor] | None:
    """The column and row whose product is `kernel` to float32 accuracy, if there are any."""
    row, column = divmod(int(kernel.abs().argmax()), kernel.shape[1])
    vertical, horizontal = kernel[:, column] / kernel[row, column], kernel[row]
    mismatch = (vertical.outer(horizontal) - kernel).abs().sum() / kernel.abs().sum()
    return (vertical, horizontal) if mismatch < 3e-7 else None


class _Banded:
    """A matrix cut into blocks of rows without their zero columns, so its cost is linear."""

    def __init__(self, matrix: Tensor) -> None:
        self._blocks: list[tuple[int, int, Constant]] = []
        negligible = 1e-15 * float(matrix.abs().max())
        for rows in matrix.split(_BLOCK):
            used = (rows.abs().amax(0) > negligible).nonzero().flatten().tolist() or [0]
            block = rows[:, used[0] : used[-1] + 1]
            # Tails that would be denormal in float32 slow a product down many times.
            block = block.masked_fill(block.abs() <= negligible, 0)
            self._blocks.append((used[0], used[-1] + 1, Constant(block)))

    def down_columns(self, x: Tensor) -> Tensor:
        return torch.cat([block.like(x) @ x[..., a:b, :] for a, b, block in self._blocks], -2)

    def along_rows(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1])
        parts = [flat[:, a:b] @ block.like(x).T for a, b, block in self._blocks]
        return torch.cat(parts, -1).view(*x.shape[:-1], -1)


@dataclass(frozen=True)
class _Svd:
    left: Constant
    values: Tensor
    right: Constant

    @staticmethod
    def of(matrix: Tensor) -> "_Svd":
        u, values, vt = torch.linalg.svd(matrix, full_matrices=False)
        left, right = (v.masked_fill(v.abs() < 1e-20, 0).contiguous() for v in (u, vt.T))
        return _Svd(Constant(left), values, Constant(right))

    def pseudo_inverse(self) -> _Banded:
        # Its entries decay exponentially away from the diagonal.
        return _Banded((self.right.value / self.values) @ self.left.value.T)


def _on_both_axes(first: Tensor, second: Tensor) -> Transform:
    return Transform(lambda x: first.T @ x @ second, lambda z: first @ z @ second.T)


@dataclass(kw_only=True)
class _BandedInverse(Diagonalised):
    """At ε = 0, A† is the product of each axis's own, and those are banded."""

    inverses: tuple[_Banded, _Banded]

    def pinv(self, y: Tensor) -> Tensor:
        return self.inverses[0].down_columns(self.inverses[1].along_rows(y))


class Separable(LinearOperator):
    """Y = A₁ X A₂ᵀ, for the matrices that filter and decimate each axis. The noise is white."""

    def __init__(self, vertical: Tensor, horizontal: Tensor) -> None:
        super().__init__((vertical.shape[1], horizontal.shape[1]), (len(vertical), len(horizontal)))
        self._matrices = vertical, horizontal
        self._forward = _Banded(vertical), _Banded(horizontal)
        self._transposed = _Banded(vertical.T), _Banded(horizontal.T)

    @cached_property
    def _svds(self) -> tuple[_Svd, _Svd]:
        vertical, horizontal = self._matrices
        first = _Svd.of(vertical)
        if vertical.shape == horizontal.shape:
            gain = horizontal.abs().max() / vertical.abs().max()
            if torch.allclose(gain * vertical, horizontal, rtol=1e-14, atol=0):
                return first, _Svd(first.left, gain * first.values, first.right)
        return first, _Svd.of(horizontal)

    @cached_property
    def _values(self) -> Constant:
        return Constant(self._svds[0].values.outer(self._svds[1].values))

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        return float(self._values.value[-1, -1]), float(self._values.value[0, 0])

    @cached_property
    def _inverses(self) -> tuple[_Banded, _Banded]:
        return self._svds[0].pseudo_inverse(), self._svds[1].pseudo_inverse()

    def forward(self, x: Tensor) -> Tensor:
        return self._forward[1].along_rows(self._forward[0].down_columns(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transposed[0].down_columns(self._transposed[1].along_rows(y))

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        (smallest, largest), values = self._extremes, self._values.like(like)
        inverse = loaded_inverse(values.square(), eps * noise.typical(like, ()), largest)
        left = _on_both_axes(*(svd.left.like(like) for svd in self._svds))
        if smallest * _WELL_CONDITIONED <= largest:
            right = _on_both_axes(*(svd.right.like(like) for svd in self._svds))
            return Diagonalised(self, left, inverse, right, values)
        if is_zero(eps):
            return _BandedInverse(self, left, inverse, inverses=self._inverses)
        return Diagonalised(self, left, inverse)

    def norm(self) -> float:
        return self._extremes[1]

    def singular_values(self) -> Tensor:
        return self._values.value

    def singular_basis(self) -> SingularBasis:
        right = _on_both_axes(*(svd.right.value for svd in self._svds))
        return SingularBasis(self._values.value.flatten(), lambda x: right.analyse(x).flatten(2))
