"""What the proximal solvers share: set-up, the denoising step, stopping and the result."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor, nn

from invprob.fidelity import Fidelity
from invprob.priors.base import Prior, for_run
from invprob.support.checks import (
    check_count,
    check_finite,
    check_positive,
    check_signals,
    on_fault,
)
from invprob.support.errors import ConvergenceWarning, InputError
from invprob.support.memory import recycle_large_blocks
from invprob.support.per_item import PerItem, match_batch, per_item
from invprob.support.schedules import InTurn, Schedule, as_schedule, value_at
from invprob.support.tensors import Scalar, has_data, norms, tracks_gradient
from invprob.support.threads import fork_safe

# Called as callback(k, x) after iteration k = 1, 2, …
Callback: TypeAlias = Callable[[int, Tensor], object]

# Off the CPU, reading the change stalls the device, so it is read this many iterations apart.
_CHECK_EVERY = 5
# A run diverges if it has grown this many times, and its last step is still this share of it.
_GROWTH, _STILL_CHANGING = 100, 0.3


@dataclass(frozen=True)
class Result:
    """What a solver returns.

    Attributes:
        x: The images, (B, C, `A.in_shape`).
        iterations: How many were run.
        converged: Whether every item's change fell to `tol`. It is false if none was given.
        history: The relative change ‖xₖ − xₖ₋₁‖ / ‖xₖ‖ of each item at each iteration, as
            (iterations, B).
    """

    x: Tensor
    iterations: int
    converged: bool
    history: Tensor


class Run:
    """One solver run: its own fidelity and prior, with their warm starts and schedules."""

    @fork_safe
    def __init__(
        self,
        fidelity: Fidelity,
        prior: Prior,
        beta: PerItem | Schedule,
        x0: Tensor | None,
        iterations: int,
        differentiable: bool | None,
        nonnegative: bool | None = None,
    ) -> None:
        priors = list(prior) if isinstance(prior, list | tuple | nn.ModuleList) else [prior]
        if not priors or not all(callable(each) and not isinstance(each, type) for each in priors):
            raise InputError(f"prior must be callable as prior(z, sigma), like TV(), not {prior!r}")
        self.iterations = check_count(iterations, "iterations")
        recycle_large_blocks()
        self._is_ours = isinstance(fidelity, Fidelity)
        self.fidelity = fidelity.for_run() if self._is_ours else fidelity
        self._priors, self._schedule = InTurn(list(map(for_run, priors))), as_schedule(beta)
        self._beta = value_at(self._schedule, 0.0, "beta")
        self._advance(0)
        if nonnegative is None:
            nonnegative = getattr(fidelity, "needs_nonnegative", False)
        self._nonnegative = nonnegative
        if differentiable is None:
            given = (getattr(self.fidelity, name, None) for name in ("y", "eps"))
            differentiable = tracks_gradient(x0, self._beta, *given)
        self._differentiable = differentiable
        x0 = fidelity.A.adjoint(fidelity.y) if x0 is None else x0
        check_signals(x0, "x0", complex_ok=True)
        check_finite(x0, "x0")
        if nonnegative and x0.is_complex():
            raise InputError("nonnegative is for real images, and x0 is complex")
        self.x0 = match_batch(x0, self._beta, getattr(fidelity, "y", 0.0))

    def step_size(
        self, given: PerItem | Schedule | None, k: int, at: Tensor | None = None
    ) -> Scalar:
        """The step of iteration k, shaped to broadcast: 1 / Lipschitz constant unless given.

        A fidelity whose curvature varies too much for one constant is asked for it `at` a point.
        """
        if given is None:
            curvature = getattr(self.fidelity, "curvature", None)
            given = 1 / (curvature(at) if curvature else self.fidelity.lipschitz)
        return per_item(value_at(as_schedule(given), self._progress(k), "step"), self.x0, "step")

    def variance(self, step: Scalar) -> Scalar:
        """step·β, shaped to broadcast."""
        return step * per_item(self._beta, self.x0, "beta")

    def denoise(self, z: Tensor, step: Scalar) -> Tensor:
        """The prox of step·β·prior, and then the nearest point that the run allows."""
        sigma = self.variance(step) ** 0.5
        if isinstance(sigma, Tensor):
            sigma = sigma.flatten().expand(len(z))
        x = self._prior(z, sigma)
        if not isinstance(x, Tensor) or x.shape != z.shape:
            found = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise InputError(f"the prior returned {found} for a tensor of {tuple(z.shape)}")
        return self.feasible(x.to(z.dtype))

    def feasible(self, x: Tensor) -> Tensor:
        """The nearest point that the run allows."""
        return x.clamp_min(0) if self._nonnegative else x

    @fork_safe
    def finish(
        self,
        iterates: Iterator[Tensor],
        tol: float | None,
        callback: Callback | None,
        measure: bool = True,
    ) -> Result:
        """Draw the iterates until they stop changing or run out. A history needs `measure`."""
        tol = None if tol is None else check_positive(tol, "tol")
        x, changes, converged = self.x0, [], False
        for k in range(1, self.iterations + 1):
            self._advance(k - 1)
            with torch.set_grad_enabled(self._differentiable):
                previous, x = x, next(iterates)
            if k == 1:
                first = torch.maximum(norms(previous.detach()), norms(x.detach()))
            changes.append(_change(previous, x) if measure else x.real.new_zeros(len(x)))
            if callback:
                callback(k, x)
            due = x.is_cpu or k % _CHECK_EVERY == 0 or k == self.iterations
            if tol is not None and due and has_data(x) and (changes[-1] <= tol).all():
                converged = True
                break
        check_finite(x, "the solver diverged (try a smaller step or a larger eps): its result")
        _warn_if_diverging(first, previous.detach(), x.detach())
        return Result(x, len(changes), converged, torch.stack(changes))

    def _progress(self, k: int) -> float:
        return k / (self.iterations - 1) if self.iterations > 1 else 1.0

    def _advance(self, k: int) -> None:
        self._prior = self._priors(self._progress(k))
        if callable(self._schedule):
            self._beta = value_at(self._schedule, self._progress(k), "beta")
        if self._is_ours:
            self.fidelity.set_progress(self._progress(k))


def _warn_if_diverging(first: Tensor, previous: Tensor, x: Tensor) -> None:
    """A run that converges from far away grows too, but ever more slowly."""
    has_grown = (norms(x) > _GROWTH * first) & (first > 0)
    message = "the solver is diverging; try a smaller step or a larger eps"
    if has_data(x):
        warn = partial(warnings.warn, message, ConvergenceWarning, stacklevel=6)
        on_fault((has_grown & (_change(previous, x) > _STILL_CHANGING)).any(), warn)


def _change(previous: Tensor, x: Tensor) -> Tensor:
    size = norms(x.detach()).clamp_min(torch.finfo(x.dtype).tiny)
    return norms(x.detach() - previous.detach()) / size
