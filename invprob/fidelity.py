"""The data terms. With r = Ax − y, the two main ones are ½ rᵀWr: W = Σ⁻¹ or W = (AAᵀ + εΣ)⁻¹."""

import copy
import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator, held_tensors, solver_for
from invprob.operators.cg import WarmStart
from invprob.operators.covariance import WHITE, Covariance
from invprob.operators.gram import GramSolver
from invprob.operators.spectrum import largest_eigenvalue
from invprob.support.checks import check_batch, check_count, check_finite, check_positive
from invprob.support.errors import InputError
from invprob.support.per_item import PerItem, combined, is_zero, match_batch, on_host, per_item
from invprob.support.precision import without_autocast
from invprob.support.schedules import Schedule, as_schedule, value_at
from invprob.support.tensors import Map, Scalar, descend, dot, tracks_gradient, version, white_probe

# For a term that has only a value: the accuracy and the most steps of its prox, and a margin on its
# measured curvature.
_PROX_FOLDS, _MOST_PROX_STEPS, _MARGIN = 12, 500, 1.1


class Fidelity:
    """The base of the data terms f(x), which measure how badly an image explains y.

    Solvers ask a fidelity for its `grad`, `prox` and `lipschitz`. A subclass needs only its value,
    `__call__`, from which those follow by autograd if it is convex and smooth.

    Args:
        A: The operator.
        y: The observation, (B, C, `A.out_shape`).
        covariance: The noise's `Covariance` Σ. The default is white noise, Σ = I.
        gram_steps: Where a system in AAᵀ is solved iteratively inside a solver, the number of steps
            to take from the last iteration's solution. By default the operator decides.
    """

    def __init__(
        self,
        A: LinearOperator,
        y: Tensor,
        *,
        covariance: Covariance | None = None,
        gram_steps: int | None = None,
    ) -> None:
        if not isinstance(A, LinearOperator):
            raise InputError(f"A must be a LinearOperator, not {type(A).__name__}")
        if not isinstance(covariance, Covariance | None):
            raise InputError(f"covariance must be a Covariance, not {type(covariance).__name__}")
        check_batch(y, "y", A.out_shape, complex_ok=True)
        self.covariance = WHITE if covariance is None else covariance.fitted_to(y)
        self.A, self.y = A, self.covariance.keep_known(y)
        check_finite(self.y, "y")
        self._gram_steps = None if gram_steps is None else check_count(gram_steps, "gram_steps")
        self._memory: _RunMemory | None = None
        # Shared with the copies that solver runs make.
        self._measured: dict[str, Any] = {}

    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate the term.

        Args:
            x: Images, (B, C, `A.in_shape`).

        Returns:
            f(x) for each batch item, (B,).
        """
        raise NotImplementedError

    def grad(self, x: Tensor) -> Tensor:
        """Compute the term's gradient.

        Args:
            x: Images, (B, C, `A.in_shape`).

        Returns:
            ∇f(x), shaped as x is.
        """
        keep_graph = tracks_gradient(x, self.y, *held_tensors(self.A), *vars(self).values())
        with torch.inference_mode(False), torch.enable_grad():
            at = x if keep_graph and x.requires_grad else x.detach().clone().requires_grad_()
            return torch.autograd.grad(self(at).sum(), at, create_graph=keep_graph)[0]

    def prox(self, x: Tensor, step: PerItem) -> Tensor:
        """Apply the proximal map, which moves x towards agreement with the data.

        Args:
            x: Images, (B, C, `A.in_shape`).
            step: How far to move: a positive number, or one for each batch item.

        Returns:
            The v that minimises ½‖v − x‖² + step·f(v).
        """
        # Nesterov's method for a strongly convex cost gains a factor of e in √condition steps.
        t = _positive_step(step, x)
        condition = 1 + float(torch.as_tensor(t * self.lipschitz).detach().max())
        v = ahead = x
        for _ in range(min(math.ceil(_PROX_FOLDS * math.sqrt(condition)), _MOST_PROX_STEPS)):
            previous, v = v, ahead - (ahead - x + t * self.grad(ahead)) / condition
            ahead = v + (v - previous) * (1 - 2 / (math.sqrt(condition) + 1))
        return v

    @property
    def lipschitz(self) -> Scalar:
        """The Lipschitz constant of `grad`; an upper bound on it unless the noise is white."""
        if "curvature" not in self._measured:
            # A robust term bends most where it fits the data, and others may elsewhere.
            with torch.no_grad():
                fitted = self.A.pinv(self.y, 1e-3 * self._norm**2)
                self._measured["curvature"] = max(map(self._curvature_at, (fitted, fitted / 2)))
        return float(self._measured["curvature"])

    def _curvature_at(self, x: Tensor) -> float:
        """The Hessian's largest eigenvalue, with its products from differences of the gradient."""
        slope, size = self.grad(x), torch.finfo(x.dtype).eps ** 0.5 * (float(x.norm()) or 1.0)
        return (
            largest_eigenvalue(
                lambda v: (self.grad(x + size * v) - slope) / size,
                white_probe(x) + 1,
                is_rough=True,
            )
            * _MARGIN
        )

    def for_run(self) -> Self:
        """A copy for one solver run, which may keep what its next iteration can use."""
        run = copy.copy(self)
        run._memory = _RunMemory(WarmStart())  # noqa: SLF001
        return run

    def set_progress(self, progress: float) -> None:
        """Move a run's scheduled parameters to this point between 0 and 1."""

    def for_items(self, items: Tensor) -> Self:
        """The same term for these batch items alone. They may repeat."""
        chosen = copy.copy(self)
        chosen.A, chosen.y = self.A.for_items(items), self.y[items]
        chosen.covariance = self.covariance.for_items(items)
        return chosen

    @property
    def _norm(self) -> float:
        """‖A‖, computed again only after the operator's tensors have changed."""
        state = [(id(tensor), version(tensor)) for tensor in held_tensors(self.A)]
        if self._measured.get("state") != state:
            self._measured.update(state=state, norm=self.A.norm())
        return float(self._measured["norm"])

    def _residual(self, x: Tensor) -> Tensor:
        self._check(x)
        return self.A(x) - self.y

    def _check(self, x: Tensor) -> None:
        check_batch(x, "x", self.A.in_shape, complex_ok=True)
        y, like = self.y, self.A.example_input(self.y)
        if x.shape[1] != like.shape[1] or (len(x) != len(y) and 1 not in (len(x), len(y))):
            raise InputError(
                f"x {tuple(x.shape)} and y {tuple(y.shape)} differ in batch size or channels"
            )
        if (x.dtype, x.device) != (like.dtype, y.device):
            raise InputError(f"x is {x.dtype} on {x.device}, but y is {y.dtype} on {y.device}")

    def _solver(self, eps: Scalar) -> GramSolver:
        return solver_for(self.A, per_item(eps, self.y, "eps"), self.y, self.covariance)

    def _back_project(self, x: Tensor, eps: Scalar) -> Tensor:
        """A†ε(Ax − y)."""
        if (memory := self._memory) is None:
            residual = self._residual(x)
            return self._solver(eps).pinv(match_batch(residual, eps))
        self._check(x)
        if memory.projection is None or not _same(memory.eps, eps):
            y = match_batch(self.y, eps)
            memory.eps = eps
            memory.projection = self._solver(eps).back_projection(y, memory.warm, self._gram_steps)
        return memory.projection(x)


class LeastSquares(Fidelity):
    """The least-squares (LS) data term.

    With the residual r = Ax − y::

        f(x) = ½ rᵀΣ⁻¹r

    For white noise this is ½‖r‖², and its gradient is Aᵀr.

    Args:
        A: The operator.
        y: The observation, (B, C, `A.out_shape`).
        covariance: The noise's `Covariance` Σ. The default is white noise, Σ = I.
        gram_steps: As for `Fidelity`.
    """

    @without_autocast
    def __call__(self, x: Tensor) -> Tensor:
        r = self._residual(x)
        return dot(r, self.covariance.solve(r)).flatten() / 2

    @without_autocast
    def grad(self, x: Tensor) -> Tensor:
        if (memory := self._memory) is None or not self.covariance.is_identity:
            return self.A.adjoint(self.covariance.solve(self._residual(x)))
        self._check(x)
        if memory.adjoint_of_y is None:
            memory.adjoint_of_y = self.A.adjoint(self.y)
        return self.A.apply_normal(x) - memory.adjoint_of_y

    @without_autocast
    def prox(self, x: Tensor, step: PerItem) -> Tensor:
        return x - self._back_project(x, combined(lambda t: 1 / t, x, _positive_step(step, x)))

    @property
    def lipschitz(self) -> float:
        return self._norm**2 / self.covariance.smallest


class BackProjection(Fidelity):
    """The back-projection (BP) data term, which weighs what A attenuates as much as the rest.

    With the residual r = Ax − y::

        f(x) = ½ rᵀ(AAᵀ + εΣ)⁻¹r

    For white noise its gradient is A†ε r, and at ε = 0 it equals ½‖A†r‖². As ε grows, it turns into
    least squares divided by ε.

    Args:
        A: The operator.
        y: The observation, (B, C, `A.out_shape`).
        eps: ε, which keeps the inverse from amplifying noise: a number, one for each batch item, or
            a schedule. Outside a solver, a schedule has its final value. `advise` suggests one.
        covariance: The noise's `Covariance` Σ. The default is white noise, Σ = I.
        gram_steps: As for `Fidelity`.

    References:
        Tirer and Giryes, "Back-Projection based Fidelity Term for Ill-Posed Linear Inverse
        Problems", IEEE Transactions on Image Processing 29, 2020.
    """

    def __init__(
        self,
        A: LinearOperator,
        y: Tensor,
        eps: PerItem | Schedule = 0.0,
        *,
        covariance: Covariance | None = None,
        gram_steps: int | None = None,
    ) -> None:
        super().__init__(A, y, covariance=covariance, gram_steps=gram_steps)
        eps = as_schedule(eps)
        self._schedule = eps if callable(eps) else None
        self.eps = value_at(eps, 1.0, "eps")
        self.y = match_batch(self.y, per_item(self.eps, y, "eps"))
        if isinstance(self.eps, Tensor):
            host, self.eps = on_host(self.eps), self.eps.to(y.device, y.real.dtype)
            if host is not None and not y.is_cpu:
                vars(self.eps)["host_values"] = host

    @without_autocast
    def __call__(self, x: Tensor) -> Tensor:
        r = self._residual(x)
        return dot(r, self._solver(self.eps).solve(r)).flatten() / 2

    @without_autocast
    def grad(self, x: Tensor) -> Tensor:
        return self._back_project(x, self.eps)

    @without_autocast
    def prox(self, x: Tensor, step: PerItem) -> Tensor:
        t = _positive_step(step, x)
        eps = 0.0 if is_zero(self.eps) else combined(lambda e, t: e / (1 + t), x, self.eps, t)
        return descend(x, t / (1 + t), self._back_project(x, eps))

    @property
    def lipschitz(self) -> Scalar:
        if is_zero(self.eps):
            return 1.0
        squared = self._norm**2
        return squared / (squared + self.eps * self.covariance.smallest)

    def set_progress(self, progress: float) -> None:
        if self._schedule:
            self.eps = value_at(self._schedule, progress, "eps")

    def for_items(self, items: Tensor) -> Self:
        chosen = super().for_items(items)
        if isinstance(self.eps, Tensor) and len(self.eps) > 1:
            chosen.eps = self.eps[items]
        return chosen


class Huber(Fidelity):
    """Huber's data term, which a few wild values cannot pull far.

    With the residual r = Ax − y, it is least squares up to δ, and grows linearly beyond::

        f(x) = Σᵢ ½|rᵢ|² if |rᵢ| ≤ δ, and otherwise δ·(|rᵢ| − δ/2)

    Args:
        A: The operator.
        y: The observation, (B, C, `A.out_shape`).
        delta: δ. About twice the deviation of the ordinary noise does well.

    References:
        Huber, "Robust Estimation of a Location Parameter", Annals of Mathematical Statistics 35,
        1964.
    """

    def __init__(self, A: LinearOperator, y: Tensor, delta: float) -> None:
        super().__init__(A, y)
        self.delta = check_positive(delta, "delta")

    def _pull(self, r: Tensor) -> Tensor:
        return r * (self.delta / r.abs().clamp_min(self.delta))

    @without_autocast
    def __call__(self, x: Tensor) -> Tensor:
        pull = self._pull(r := self._residual(x))
        return dot(pull, r - pull / 2).flatten()

    @without_autocast
    def grad(self, x: Tensor) -> Tensor:
        return self.A.adjoint(self._pull(self._residual(x)))

    @property
    def lipschitz(self) -> float:
        return self._norm**2


@dataclass
class _RunMemory:
    """What one solver run keeps between iterations. `projection` belongs to `eps`."""

    warm: WarmStart
    eps: Scalar | None = None
    projection: Map | None = None
    adjoint_of_y: Tensor | None = None


def _positive_step(step: PerItem, x: Tensor) -> Scalar:
    checked = per_item(step, x, "step")
    if is_zero(checked):
        raise InputError("step must be positive, not 0")
    return checked


def _same(a: Scalar | None, b: Scalar) -> bool:
    old, new = None if a is None else on_host(a), on_host(b)
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return torch.equal(old, new)
    return a is b or (isinstance(old, float) and isinstance(new, float) and old == new)
