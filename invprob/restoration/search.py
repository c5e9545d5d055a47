"""Choosing β and the light without the truth, by trials on a crop."""

import dataclasses
import itertools
import math

import torch
from torch import Tensor

from invprob.operators.transforms import Fourier
from invprob.priors.bm3d import BM3D
from invprob.priors.tv import TV
from invprob.restoration.crops import busiest_crop, typical_crops
from invprob.restoration.noise.model import Noise
from invprob.restoration.observation import Observation
from invprob.restoration.plans import Plan, is_convex, plan_for, sample_of
from invprob.restoration.tasks.base import Setup, Task
from invprob.restoration.workers import run_jobs
from invprob.sensor.light import SRGB, STORED
from invprob.support.tensors import dot, white_probe

_RATIO = 2.0
# One candidate lies below the rule's β: under a slightly wrong kernel, SURE asks for too little.
_BELOW = 1


def refine(plan: Plan, task: Task, seen: Observation, noise: Noise, contrast: float) -> Plan:
    """`plan`, with the β of least risk on typical crops.

    The risk is Stein's unbiased estimate, in the BP metric. How much of the noise a result has
    taken in is measured by adding a little more (Ramani, Blu and Unser, 2008).
    """
    # A denoiser is slower, and its hard choices need a larger probe.
    count, size = (4, 0.1) if is_convex(plan.prior) else (3, 0.5)
    factors = _RATIO ** (torch.arange(count) - _BELOW).to(seen.y.real)
    is_native = isinstance(plan.prior, BM3D) and plan.prior.backend == "native"
    prior = BM3D("fast") if is_native else plan.prior
    trial = dataclasses.replace(plan.scaled(factors), prior=prior)
    setups = [task.setup(seen, noise, window) for window in typical_crops(task, seen.y)]
    probe, delta = _coloured(white_probe(setups[0].seen.y), noise, 0.5), size * noise.level

    def fit(job: tuple[Setup, float]) -> Tensor:
        setup, added = job
        batch = (setup.seen.y + added * probe).repeat_interleave(count, 0)
        return setup.predict(trial.solve(setup.with_data(batch)))

    fits = list(run_jobs(fit, list(itertools.product(setups, (0, delta))), task, prior, seen.y))
    risks = factors.new_zeros(count)
    for setup, fitted, probed in zip(setups, fits[::2], fits[1::2], strict=True):
        weigh = task.metric(setup, noise, 1e-3 * (255 * noise.level / contrast) ** 2)
        residual = fitted - setup.covariance.keep_known(setup.seen.y)
        taken_in = dot(weigh(setup.covariance.keep_known(probe)), probed - fitted) / delta
        risks += (dot(residual, weigh(residual)) + 2 * noise.level**2 * taken_in).flatten()
    factor = _RATIO ** (_lowest(risks) - _BELOW)
    if not noise.is_white:
        # The risk is only as exact as the noise, and a camera's is known only roughly.
        factor = min(max(factor, 1), _RATIO)
    return plan.scaled(factor)


def cost_of_srgb(task: Task, seen: Observation, noise: Noise) -> float:
    """Below 1 if the busiest crop is better explained by a blur of light than of stored values.

    A blur of light leaves edges brighter, by an amount that a first restoration predicts. Taking
    that amount out of the picture should then lower the cost of restoring it, and adding it should
    raise it. All three restorations are in stored values, so that their costs can be compared.
    """
    setup = task.setup(seen, noise, busiest_crop(task, seen.y))
    y, keep_known, prior = setup.seen.y, setup.covariance.keep_known, TV()
    if y.shape[1] not in (1, 3) or y.min() < -0.1 or y.max() > 1.1:
        return math.inf
    plan = plan_for(task, sample_of(y), STORED, prior, "bp", noise)

    def solve(data: Tensor) -> tuple[Tensor, float]:
        x = plan.solve(setup.with_data(data))
        misfit = _coloured(keep_known(setup.A(x) - data), noise, -0.5).square().sum() / 2
        return x.clamp_min(0), float(misfit + plan.beta * plan.eps * prior.value(x)) + 1e-30

    x, as_it_is = solve(y)
    brighter = SRGB.to_stored(setup.A(SRGB.to_linear(x))) - setup.A(x)
    (_, without), (_, doubled) = run_jobs(solve, [y - brighter, y + brighter], task, prior, y)
    # On a dark field, adding light is costly under either blur. So a rise from taking it out,
    # which a blur of light would not give, counts several times over.
    return without**2 / (as_it_is * doubled) * max(without / as_it_is, 1) ** 4


def _coloured(values: Tensor, noise: Noise, exponent: float) -> Tensor:
    """Filtered by this power of the noise's spectrum."""
    if noise.is_white:
        return values
    grid = values.shape[2:]
    gain = noise.spectrum(grid)[:, : grid[1] // 2 + 1] ** exponent
    return Fourier(grid).filter(gain.to(values.dtype).to(values.device))(values)


def _lowest(risks: Tensor) -> float:
    """The position of the minimum, read between the samples off a parabola."""
    best = int(risks.argmin())
    middle = min(max(best, 1), len(risks) - 2)
    left, centre, right = risks[middle - 1 : middle + 2].tolist()
    curvature = left - 2 * centre + right
    if curvature <= 0:
        return best if risks.max() > risks.min() else _BELOW
    return min(max(middle + float(left - right) / (2 * curvature), -0.25), len(risks) - 0.5)
