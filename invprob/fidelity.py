"""The two data terms. With r = Ax − y, each is ½ rᵀWr: W = I or W = (AAᵀ + εI)⁻¹."""

import copy
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from invprob._errors import InputError
from invprob._schedules import Schedule, value_at
from invprob._tensors import (
    PerItem,
    Scalar,
    check_batch,
    check_finite,
    descend,
    dot,
    is_zero,
    match_batch,
    per_item,
    tracks_gradient,
)
from invprob.operators.base import LinearOperator
from invprob.operators.cg import Map, WarmStart


class Fidelity:
    """What solvers ask of a data term: its value, `grad`, `prox` and `lipschitz`."""

    def __init__(self, A: LinearOperator, y: Tensor) -> None:
        if not isinstance(A, LinearOperator):
            raise InputError(f"A must be a LinearOperator, not {type(A).__name__}")
        check_batch(y, "y", A.out_shape)
        check_finite(y, "y")
        self.A, self.y = A, y
        self._run: _Run | None = None

    def __call__(self, x: Tensor) -> Tensor:
        """The value for each batch item, shape (B,)."""
        raise NotImplementedError

    def grad(self, x: Tensor) -> Tensor:
        """The gradient of the value in x."""
        raise NotImplementedError

    def prox(self, x: Tensor, step: PerItem) -> Tensor:
        """The v that minimises ½‖v − x‖² + step·f(v)."""
        raise NotImplementedError

    @property
    def lipschitz(self) -> Scalar:
        """The Lipschitz constant of `grad`."""
        raise NotImplementedError

    @cached_property
    def _norm(self) -> float:
        return self.A.norm()

    def _start(self) -> Self:
        """A copy for one solver run, which may keep what its next iteration can use."""
        run = copy.copy(self)
        run._run = _Run(self.A, self.y)
        return run

    def _advance(self, progress: float) -> None:
        """Move a run's scheduled parameters to this point."""

    def _select(self, items: Tensor) -> Self:
        """The same term for these batch items alone. They may repeat."""
        chosen = copy.copy(self)
        chosen.y = self.y[items]
        return chosen

    def _residual(self, x: Tensor) -> Tensor:
        self._check(x)
        return self.A(x) - self.y

    def _check(self, x: Tensor) -> None:
        check_batch(x, "x", self.A.in_shape)
        y = self.y
        if x.shape[1] != y.shape[1] or (len(x) != len(y) and 1 not in (len(x), len(y))):
            raise InputError(
                f"x {tuple(x.shape)} and y {tuple(y.shape)} differ in batch size or channels"
            )
        if (x.dtype, x.device) != (y.dtype, y.device):
            raise InputError(f"x is {x.dtype} on {x.device}, but y is {y.dtype} on {y.device}")

    def _back_project(self, x: Tensor, eps: Scalar | None) -> Tensor:
        """A†ε(Ax − y), or Aᵀ(Ax − y) for None."""
        self._check(x)
        if self._run is None or tracks_gradient(x, self.y, eps, *self.A.parameters()):
            return _back_project(self.A, self.A(x) - self.y, eps)
        return self._run.back_project(x, eps)


class LeastSquares(Fidelity):
    """½‖Ax − y‖²."""

    def __call__(self, x: Tensor) -> Tensor:
        r = self._residual(x)
        return dot(r, r).flatten() / 2

    def grad(self, x: Tensor) -> Tensor:
        return self._back_project(x, None)

    def prox(self, x: Tensor, step: PerItem) -> Tensor:
        return x - self._back_project(x, 1 / _positive_step(step, x))

    @property
    def lipschitz(self) -> float:
        return self._norm**2


class BackProjection(Fidelity):
    """½ rᵀ(AAᵀ + εI)⁻¹r for r = Ax − y, which at ε = 0 is ½‖A†r‖² (Tirer and Giryes, 2020).

    `eps` is a number, one value per batch item, or a schedule; outside a solver a schedule has
    its final value. As ε grows, the term turns into least squares divided by ε.
    """

    def __init__(self, A: LinearOperator, y: Tensor, eps: PerItem | Schedule = 0.0) -> None:
        super().__init__(A, y)
        self._schedule = eps if callable(eps) else None
        self.eps = value_at(eps, 1.0, "eps")
        self.y = match_batch(y, per_item(self.eps, y, "eps"))
        if isinstance(self.eps, Tensor):
            self.eps = self.eps.to(y.device, y.dtype)

    def __call__(self, x: Tensor) -> Tensor:
        r = self._residual(x)
        return dot(r, self.A.solve_gram(r, self.eps)).flatten() / 2

    def grad(self, x: Tensor) -> Tensor:
        return self._back_project(x, self.eps)

    def prox(self, x: Tensor, step: PerItem) -> Tensor:
        t = _positive_step(step, x)
        eps = 0.0 if is_zero(self.eps) else per_item(self.eps, x, "eps") / (1 + t)
        return descend(x, t / (1 + t), self._back_project(x, eps))

    @property
    def lipschitz(self) -> Scalar:
        return 1.0 if is_zero(self.eps) else self._norm**2 / (self._norm**2 + self.eps)

    def _advance(self, progress: float) -> None:
        if self._schedule:
            self.eps = value_at(self._schedule, progress, "eps")

    def _select(self, items: Tensor) -> Self:
        chosen = super()._select(items)
        if isinstance(self.eps, Tensor) and len(self.eps) > 1:
            chosen.eps = self.eps[items]
        return chosen


def _positive_step(step: PerItem, x: Tensor) -> Scalar:
    checked = per_item(step, x, "step")
    if is_zero(checked):
        raise InputError("step must be positive, not 0")
    return checked


def _back_project(A: LinearOperator, r: Tensor, eps: Scalar | None) -> Tensor:
    return A.adjoint(r) if eps is None else A.pinv(r, eps)


class _Run:
    """What one solver run keeps between iterations: filters for the current ε, and CG's start."""

    def __init__(self, A: LinearOperator, y: Tensor) -> None:
        self._A, self._y = A, y
        self._warm = WarmStart()
        self._current: tuple[Scalar | None, Map] | None = None

    def back_project(self, x: Tensor, eps: Scalar | None) -> Tensor:
        if self._current is None or not _same(self._current[0], eps):
            self._current = eps, self._prepare(eps)
        return self._current[1](x)

    def _prepare(self, eps: Scalar | None) -> Map:
        A, y = self._A, self._y
        loading = None if eps is None else per_item(eps, y, "eps")
        normal = A._normal_map(loading, y)
        if normal is not None:
            constant = _back_project(A, y, loading)
            return lambda x: _subtract(normal(x), constant)
        if loading is None or not A._solves_by_cg():
            return lambda x: _back_project(A, A(x) - y, loading)
        steps, warm = A._warm_cg_steps, self._warm
        if steps is not None:
            gram, preconditioner = A._loaded_gram(loading, y), A._preconditioner(loading, y)
            return lambda x: A.adjoint(warm.refine(gram, A(x) - y, steps, preconditioner))

        def to_tolerance(x: Tensor) -> Tensor:
            with torch.no_grad():
                warm.solution = A._solve_by_cg(A(x) - y, loading, warm.solution)
            return A.adjoint(warm.solution)

        return to_tolerance


def _subtract(fresh: Tensor, other: Tensor) -> Tensor:
    """In place where the shapes allow, while `fresh` is still in the cache."""
    return fresh.sub_(other) if len(fresh) >= len(other) else fresh - other


def _same(a: Scalar | None, b: Scalar | None) -> bool:
    return a is b if isinstance(a, Tensor) or isinstance(b, Tensor) else a == b
