"""Proximal gradient descent on f(x) + β·s(x), for a fidelity f and a prior s."""

from collections.abc import Iterator

import torch
from torch import Tensor

from invprob._momentum import momenta
from invprob._schedules import Schedule
from invprob._tensors import PerItem, descend
from invprob.fidelity import Fidelity
from invprob.priors.base import Prior
from invprob.solvers.loop import Callback, Result, Run


def ista(
    fidelity: Fidelity,
    prior: Prior,
    beta: PerItem | Schedule,
    x0: Tensor | None = None,
    iterations: int = 100,
    tol: float | None = None,
    callback: Callback | None = None,
    *,
    step: PerItem | Schedule | None = None,
    differentiable: bool | None = None,
    nonnegative: bool | None = None,
) -> Result:
    """x ← prior(x − μ∇f(x), √(μβ)), with the step μ = 1 / f.lipschitz unless given.

    `beta` and `step` are a number, one value per batch item, or a schedule. `x0` defaults to Aᵀy.
    A graph is kept only if x0, y, β or ε requires a gradient; to train a prior's or an
    operator's own weights, pass `differentiable=True`. With `nonnegative`, the default under
    `Poisson`, each denoised image is clipped at zero, which for TV is the exact constrained prox.
    """
    run = Run(fidelity, prior, beta, x0, iterations, differentiable, nonnegative)
    return run.finish(_iterates(run, step, [0.0] * iterations), tol, callback)


def fista(
    fidelity: Fidelity,
    prior: Prior,
    beta: PerItem | Schedule,
    x0: Tensor | None = None,
    iterations: int = 100,
    tol: float | None = None,
    callback: Callback | None = None,
    *,
    step: PerItem | Schedule | None = None,
    differentiable: bool | None = None,
    nonnegative: bool | None = None,
) -> Result:
    """`ista` with Nesterov's momentum (Beck and Teboulle, 2009), and the same arguments."""
    run = Run(fidelity, prior, beta, x0, iterations, differentiable, nonnegative)
    return run.finish(_iterates(run, step, momenta(iterations)), tol, callback)


def _iterates(run: Run, step: PerItem | Schedule | None, weights: list[float]) -> Iterator[Tensor]:
    x = ahead = run.feasible(run.x0)
    for k, momentum in enumerate(weights):
        mu = run.step_size(step, k, ahead)
        previous, x = x, run.denoise(descend(ahead, mu, run.fidelity.grad(ahead)), mu)
        ahead = run.feasible(torch.lerp(x, previous, -momentum)) if momentum else x
        yield x
