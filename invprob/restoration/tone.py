"""Telling from the data whether a blur mixed light or stored values."""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from invprob.operators.transforms import Fourier
from invprob.priors.tv import TV
from invprob.restoration.methods import splitting
from invprob.restoration.problem import Settings
from invprob.restoration.steps import Batch
from invprob.restoration.tasks.convolution import blur_problem
from invprob.restoration.transforms import measure_contrast
from invprob.sensor.light import SRGB
from invprob.sensor.model import noise_spectra
from invprob.support.constants import Constant


def are_srgb(crops: Batch, most_cost: float) -> list[bool]:
    """Under an exact kernel, green alone clears most pictures, at a third of the work."""
    first, found = crops[0], [True] * len(crops)
    if first.y.shape[1] == 3 and not first.degradation.error and first.degradation.taps.ndim == 2:
        found = [cost <= most_cost for cost in costs_of_srgb([c.channels(1, 2) for c in crops])]
    suspects = list(itertools.compress(crops, found))
    costs = iter(costs_of_srgb(suspects) if suspects else ())
    return [is_suspect and next(costs) <= most_cost for is_suspect in found]


def costs_of_srgb(crops: Batch) -> list[float]:
    """Below 1 for each crop that is better explained by a blur of light than of stored values.

    A blur of light leaves edges brighter, by an amount that a first restoration predicts. Taking
    that amount out of the picture should then lower the cost of restoring it, and adding it should
    raise it. All three restorations are in stored values, so that their costs can be compared.
    """
    if crops[0].y.shape[1] not in (1, 3):
        return [math.inf] * len(crops)
    problem, prior, crops = blur_problem(crops), TV(), measure_contrast(crops)
    A, y, grid = problem.A, problem.y, problem.y.shape[2:]
    settings = Settings.stacked([splitting.by_rule(crop, prior, "bp") for crop in crops])
    spectra = noise_spectra([crop.sensor.noise for crop in crops], grid)
    whiten = Fourier(grid).filter(Constant(spectra.rsqrt()).like(y))
    weights = Constant(torch.as_tensor(settings.beta * settings.eps)).like(y)

    def solve(data: Tensor) -> tuple[Tensor, Tensor]:
        x = splitting.solve(replace(problem, y=data), settings, prior)
        misfit = whiten(problem.covariance.keep_known(A(x) - data)).square().sum((1, 2, 3)) / 2
        return x.clamp_min(0), misfit + weights * prior.value(x) + 1e-18

    x, as_it_is = solve(y)
    brighter = SRGB.to_stored(A(SRGB.to_linear(x))) - A(x)
    without, doubled = (solve(data)[1] / as_it_is for data in (y - brighter, y + brighter))
    # On a dark field, adding light is costly under either blur. So a rise from taking it out,
    # which a blur of light would not give, counts several times over.
    costs = without**2 / doubled * without.clamp_min(1) ** 4
    is_photograph = (y.amin((1, 2, 3)) >= -0.1) & (y.amax((1, 2, 3)) <= 1.1)
    return costs.where(is_photograph, math.inf).tolist()
