"""Whole restorations, run side by side so that the network sees them as one batch."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from invprob.priors.adapters import mirror_to
from invprob.priors.learned.ensemble import turned
from invprob.priors.learned.schedules import CALLS
from invprob.restoration.methods import splitting
from invprob.restoration.options import PRIORS, Options
from invprob.restoration.problem import Settings
from invprob.support.chance import uniform
from invprob.training.denoiser.degradations import Degraded
from invprob.training.denoiser.noisy import as_colour, grey_flags, root_mean_square

_Denoise: TypeAlias = Callable[..., Tensor]


def rough_plan(case: Degraded, rng: torch.Generator) -> Settings:
    """The library's settings in `CALLS` steps, for a slightly wrong noise level and contrast."""
    level = case.noise.level * 2 ** uniform(rng, -0.2, 0.2)
    contrast = 2 ** uniform(rng, -0.3, 0.3)
    noise = dataclasses.replace(case.noise, level=level)
    settings = splitting.following(case.rules, "learned", "bp", noise, contrast)
    return splitting.overruled(settings, Options(iterations=CALLS))


def restore(
    denoise: _Denoise, cases: Sequence[Degraded], plans: Sequence[Settings], side: int
) -> list[Tensor]:
    """What `splitting.solve` does, with `denoise` as the network."""
    with torch.no_grad():
        estimates = [
            splitting.solve(case.problem, plan.ahead, PRIORS["tv"]())
            if plan.ahead
            else case.problem.x0
            for case, plan in zip(cases, plans, strict=True)
        ]
    is_grey = grey_flags([x[0] for x in estimates]).to(estimates[0].device)
    uses = [plan.networks[0].use for plan in plans]
    for call in range(CALLS):
        projected, variances = [], []
        for x, case, plan in zip(estimates, cases, plans, strict=True):
            excess = float(plan.excess(call / (CALLS - 1)))
            projected.append(mirror_to(case.problem.projected(x, plan.eps / excess), side, side)[0])
            variances.append(plan.variance * excess)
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
        root_mean_square(case.problem.finish(x - case.truth))
        for x, case in zip(estimates, cases, strict=True)
    ]
    return (1 + torch.cat(errors) / 0.02).log().mean()
