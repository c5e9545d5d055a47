"""SciPy's `LinearOperator`, whose interface PyLops shares."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import linalg
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.support.checks import check_batch, image_shape
from invprob.support.errors import InputError


def to_scipy(A: LinearOperator) -> Any:
    """Make a SciPy operator of a `LinearOperator`.

    Args:
        A: The operator.

    Returns:
        A `scipy.sparse.linalg.LinearOperator` that acts on one flattened channel.
        `pylops.aslinearoperator` takes it on to PyLops.
    """
    like = A.example_batch()

    def on_columns(apply: Callable[[Tensor], Tensor], shape: tuple[int, ...]) -> Any:
        @torch.no_grad()
        def product(columns: NDArray[Any]) -> Any:
            if np.iscomplexobj(columns):
                return product(columns.real) + 1j * product(columns.imag)
            batch = torch.from_numpy(np.array(columns.T, np.float64)).to(like)
            return apply(batch.reshape(-1, 1, *shape)).flatten(1).cpu().numpy().T

        return product

    forward, adjoint = on_columns(A, A.in_shape), on_columns(A.adjoint, A.out_shape)
    size, dtype = (math.prod(A.out_shape), math.prod(A.in_shape)), like.cpu().numpy().dtype
    return linalg.LinearOperator(size, forward, adjoint, forward, dtype, adjoint)


def from_scipy(
    operator: Any, shape: Sequence[int], out_shape: Sequence[int] | None = None
) -> LinearOperator:
    """Make a `LinearOperator` of an operator from SciPy or PyLops.

    Args:
        operator: A real m × n operator or sparse matrix, which acts on each flattened channel.
        shape: The (H, W) of x, with n pixels in all.
        out_shape: The sides of one channel of y. The default is (m,).

    Returns:
        An operator that computes on the CPU, and that autograd can follow.
    """
    return _FromScipy(linalg.aslinearoperator(operator), image_shape(shape), out_shape)


class _FromScipy(LinearOperator):
    def __init__(self, operator: Any, shape: tuple[int, int], out: Sequence[int] | None) -> None:
        super().__init__(shape, out or operator.shape[:1])
        if operator.shape != (needed := (math.prod(self.out_shape), math.prod(shape))):
            raise InputError(f"the operator is {operator.shape}, and these shapes need {needed}")
        if np.dtype(operator.dtype).kind == "c":
            raise InputError("the operator is complex; stack its real and imaginary parts")
        self._operator = operator

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = _Product.apply(x.flatten(2), self._operator)
        return y.reshape(*x.shape[:2], *self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        check_batch(y, "y", self.out_shape)
        x: Tensor = _Product.apply(y.flatten(2), self._operator.H)
        return x.reshape(*y.shape[:2], *self.in_shape)

    def example_batch(self) -> Tensor:
        dtype = np.result_type(self._operator.dtype, np.float32)
        return torch.from_numpy(np.empty((1, 1, 0), dtype))


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, operator: Any) -> Tensor:
        ctx.operator = operator
        vectors = rows.detach().flatten(0, 1).cpu().numpy().copy()
        products = np.stack([operator.matvec(vector) for vector in vectors])
        return torch.from_numpy(products).to(rows).view(*rows.shape[:2], -1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Product.apply(gradient, ctx.operator.H), None
