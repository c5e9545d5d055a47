"""Whole restorations, run side by side so that the network sees them as one batch."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from invprob.priors.adapters import mirror_to
from invprob.priors.learned.schedules import Step
from invprob.training.denoiser.degradations import Degraded
from invprob.training.denoiser.noisy import as_colour, grey_flags, root_mean_square
from invprob.training.denoiser.pictures import uniform

_Denoise: TypeAlias = Callable[[Tensor, Tensor, Tensor], Tensor]


def rough_steps(case: Degraded, rng: torch.Generator) -> list[Step]:
    """The schedule for a slightly wrong noise level and contrast, as estimates of them are."""
    return case.schedule.steps(
        case.noise * 2 ** uniform(rng, -0.2, 0.2), 2 ** uniform(rng, -0.3, 0.3)
    )


def restore(
    denoise: _Denoise, cases: Sequence[Degraded], steps: Sequence[Sequence[Step]], side: int
) -> list[Tensor]:
    """Alternate z = x + A†ε(y − Ax) and x = denoise(z, σ), with each case's own `steps`."""
    estimates = [case.x0 for case in cases]
    is_grey = grey_flags([x[0] for x in estimates]).to(estimates[0].device)
    for each in zip(*steps, strict=True):
        projected = [
            mirror_to(x + case.A.pinv(case.y - case.A(x), step.eps), side, side)[0]
            for x, case, step in zip(estimates, cases, each, strict=True)
        ]
        sigma = projected[0].new_tensor([step.sigma for step in each]).view(-1, 1, 1, 1)
        denoised = denoise(as_colour(projected), sigma, is_grey).split(1)
        estimates = [
            new[:, : x.shape[1], : x.shape[2], : x.shape[3]]
            for new, x in zip(denoised, estimates, strict=True)
        ]
    return estimates


def restoration_loss(estimates: Sequence[Tensor], cases: Sequence[Degraded]) -> Tensor:
    """The logarithm weighs easy and hard cases alike. Its offset stops flat ones from ruling."""
    errors = [
        root_mean_square((x - case.truth)[..., *case.frame])
        for x, case in zip(estimates, cases, strict=True)
    ]
    return (1 + torch.cat(errors) / 0.02).log().mean()
