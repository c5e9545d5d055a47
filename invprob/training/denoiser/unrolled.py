"""Whole restorations, run side by side so that the network sees them as one batch."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias, cast

import torch
from torch import Tensor

from invprob.operators.base import solver_for
from invprob.priors.adapters import mirror_to
from invprob.priors.learned.schedules import CALLS
from invprob.priors.learned.turns import turned
from invprob.restoration.methods import method_for
from invprob.restoration.methods.base import Plan
from invprob.restoration.methods.learned import Unrolled
from invprob.support.chance import uniform
from invprob.training.denoiser.degradations import Degraded
from invprob.training.denoiser.noisy import as_colour, grey_flags, root_mean_square

_Denoise: TypeAlias = Callable[..., Tensor]


def rough_plan(case: Degraded, rng: torch.Generator) -> Plan:
    """The library's plan in `CALLS` steps, for a slightly wrong noise level and contrast."""
    level = case.noise.level * 2 ** uniform(rng, -0.2, 0.2)
    contrast = 2 ** uniform(rng, -0.3, 0.3)
    method = method_for("learned")
    plan = method.by_rule(case.rules, "bp", dataclasses.replace(case.noise, level=level), contrast)
    return method.overruled(plan, None, None, CALLS)


def restore(
    denoise: _Denoise, cases: Sequence[Degraded], plans: Sequence[Plan], side: int
) -> list[Tensor]:
    """What `Plan.solve` does, with `denoise` as the network."""
    with torch.no_grad():
        estimates = [plan.start(case.setup) for case, plan in zip(cases, plans, strict=True)]
    is_grey = grey_flags([x[0] for x in estimates]).to(estimates[0].device)
    uses = [cast(Unrolled, plan.method).use for plan in plans]
    for call in range(CALLS):
        projected, variances = [], []
        for x, case, plan in zip(estimates, cases, plans, strict=True):
            setup, excess = case.setup, plan.excess(call / (CALLS - 1))
            solver = solver_for(setup.A, plan.eps / excess, setup.seen.y, setup.covariance)
            projected.append(mirror_to(x + solver.pinv(setup.seen.y - setup.A(x)), side, side)[0])
            variances.append(float(plan.level) * excess)
        sigma = projected[0].new_tensor(variances).sqrt().view(-1, 1, 1, 1)
        step = partial(denoise, sigma=sigma, is_grey=is_grey, uses=uses)
        estimates = [
            new[:, : x.shape[1], : x.shape[2], : x.shape[3]]
            for new, x in zip(
                turned(step, as_colour(projected), call).split(1), estimates, strict=True
            )
        ]
    return estimates


def restoration_loss(estimates: Sequence[Tensor], cases: Sequence[Degraded]) -> Tensor:
    """The logarithm weighs easy and hard cases alike. Its offset stops flat ones from ruling."""
    errors = [
        root_mean_square((x - case.truth)[..., *case.setup.frame])
        for x, case in zip(estimates, cases, strict=True)
    ]
    return (1 + torch.cat(errors) / 0.02).log().mean()
