"""Proximal gradient descent on f(x) + β·s(x), for a fidelity f and a prior s."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from invprob.fidelity import Fidelity
from invprob.priors.base import Prior
from invprob.solvers.loop import Callback, Result, Run
from invprob.support.momentum import momenta
from invprob.support.per_item import PerItem
from invprob.support.schedules import Schedule
from invprob.support.tensors import Scalar, descend, dot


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
    """Minimise f(x) + β·s(x) by the iterative shrinkage-thresholding algorithm (ISTA).

    Each iteration takes a gradient step of size μ on the data term, and then denoises::

        x ← prior(x − μ∇f(x), √(μβ))

    Args:
        fidelity: The data term f.
        prior: A denoiser prior(z, sigma), which stands for s; or a list of one for each iteration.
        beta: The prior's weight β: a number, one for each batch item, or a schedule such as
            `geometric`. Several values for one observation are solved as a batch. A list of
            tensors, or a `ParameterList`, is a schedule with one for each iteration.
        x0: The start. The default is Aᵀy.
        iterations: The most that are run.
        tol: Stop once every batch item changes by less than this share of its norm.
        callback: Called as `callback(k, x)` after iteration k = 1, 2, …
        step: μ, in the forms that `beta` takes. The default is 1 / `fidelity.lipschitz`, or under
            `Poisson` follows from the curvature at x.
        differentiable: Whether to keep a graph for autograd. By default one is kept only if x0, y,
            β or ε requires a gradient, so pass True to train a prior's or an operator's weights.
        nonnegative: Whether to clip each denoised image at zero, which for `TV` comes very
            near to adding a `Box`. It is the default under `Poisson`.

    Returns:
        A `Result`, whose `x` is the last iterate.

    References:
        Beck and Teboulle, "A Fast Iterative Shrinkage-Thresholding Algorithm for Linear Inverse
        Problems", SIAM Journal on Imaging Sciences 2, 2009.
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
    """Minimise f(x) + β·s(x) by fast ISTA (FISTA), which adds Nesterov's momentum to `ista`.

    With t₁ = 1 and tₖ₊₁ = (1 + √(1 + 4tₖ²)) / 2, iteration k is::

        xₖ = prior(v − μ∇f(v), √(μβ))
        v ← xₖ + (tₖ − 1) / tₖ₊₁ · (xₖ − xₖ₋₁)

    Args:
        fidelity: The data term f.
        prior: A denoiser prior(z, sigma), which stands for s.
        beta: The prior's weight β: a number, one for each batch item, or a schedule.
        x0: The start. The default is Aᵀy.
        iterations: The most that are run.
        tol, callback, step, differentiable, nonnegative: As for `ista`.

    Returns:
        A `Result`, whose `x` is the last iterate.

    References:
        Beck and Teboulle, "A Fast Iterative Shrinkage-Thresholding Algorithm for Linear Inverse
        Problems", SIAM Journal on Imaging Sciences 2, 2009.
    """
    run = Run(fidelity, prior, beta, x0, iterations, differentiable, nonnegative)
    return run.finish(_iterates(run, step, momenta(iterations)), tol, callback)


def _iterates(
    run: Run, step: PerItem | Schedule | None, weights: list[float] | None
) -> Iterator[Tensor]:
    """With these `weights` on the momentum, or without them, with adaptive restarts."""
    x = ahead = run.feasible(run.x0)
    age: Scalar = 0.0
    for k in itertools.count():
        mu = run.step_size(step, k, ahead)
        previous, x = x, run.denoise(descend(ahead, mu, run.fidelity.grad(ahead)), mu)
        if weights is None:
            age = torch.where(dot(ahead - x, moved := x - previous) > 0, 0, age + 1).to(
                x.real.dtype
            )
            ahead = run.feasible(torch.addcmul(x, age / (age + 3), moved))
        else:
            ahead = run.feasible(torch.lerp(x, previous, -weights[k])) if weights[k] else x
        yield x


def restarted_fista(
    fidelity: Fidelity,
    prior: Prior,
    beta: Schedule,
    x0: Tensor,
    iterations: int,
    callback: Callback | None = None,
    nonnegative: bool = False,
) -> Tensor:
    """`fista` whose momentum starts afresh when it leads uphill (O'Donoghue and Candès, 2015).

    As β falls, nothing else would stop it in A's null space.
    """
    run = Run(fidelity, prior, beta, x0, iterations, False, nonnegative)
    return run.finish(_iterates(run, None, None), None, callback, measure=False).x
