"""Plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013)."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from invprob.fidelity import Fidelity
from invprob.priors.base import Prior
from invprob.solvers.loop import Callback, Result, Run
from invprob.support.per_item import PerItem
from invprob.support.schedules import Schedule
from invprob.support.tensors import descend

_RELAXATION = 1.8


def admm(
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
    """Minimise f(x) + β·s(x) by the alternating direction method of multipliers (ADMM).

    Any denoiser can stand for s, which is known as plug-and-play. With the step t, and u starting
    at zero, each iteration is::

        v ← f.prox(x − t·u, t)
        x ← prior(v + t·u, √(tβ))
        u ← u + (v − x) / t

    Args:
        fidelity: The data term f.
        prior: A denoiser prior(z, sigma).
        beta: The prior's weight β: a number, one for each batch item, or a schedule.
        x0: The start. The default is Aᵀy.
        iterations: The most that are run.
        tol, callback, differentiable, nonnegative: As for `ista`.
        step: t, which is 1/ρ for ADMM's penalty ρ. The default is 1 / `fidelity.lipschitz`. With a
            convex prior any step converges, and least squares is quickest with one far above the
            default.

    Returns:
        A `Result`, whose `x` is the last denoised image.

    References:
        Venkatakrishnan, Bouman and Wohlberg, "Plug-and-Play Priors for Model Based Reconstruction",
        IEEE GlobalSIP, 2013.
    """
    run = Run(fidelity, prior, beta, x0, iterations, differentiable, nonnegative)

    def iterates() -> Iterator[Tensor]:
        x, multiplier = run.x0, torch.zeros_like(run.x0)
        for k in itertools.count():
            t = run.step_size(step, k)
            v = run.fidelity.prox(descend(x, t, multiplier), t)
            x = run.denoise(descend(v, -t, multiplier), t)
            multiplier = descend(multiplier, 1 / t, x - v)
            yield x

    return run.finish(iterates(), tol, callback)


def relaxed_admm(
    fidelity: Fidelity,
    prior: Prior,
    beta: Schedule,
    x0: Tensor,
    iterations: int,
    step: Schedule,
    callback: Callback | None = None,
    nonnegative: bool = False,
) -> Tensor:
    """`admm` for a convex prior and a few iterations in which step·β falls.

    It is over-relaxed (Eckstein and Bertsekas, 1992), and the part of z that the prior removed,
    which is step·β times a subgradient, shrinks as step·β does.
    """
    run = Run(fidelity, prior, beta, x0, iterations, False, nonnegative)

    def iterates() -> Iterator[Tensor]:
        t = run.step_size(step, 0)
        z = run.fidelity.prox(run.x0, t)
        for k in itertools.count(1):
            x, before = run.denoise(z, t), run.variance(t)
            yield x
            t = run.step_size(step, k)
            reflected = torch.lerp(x, z, -run.variance(t) / before)
            z = torch.lerp(x, run.fidelity.prox(reflected, t), _RELAXATION).add_(x).sub_(reflected)

    return run.finish(iterates(), None, callback, measure=False).x
