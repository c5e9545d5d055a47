"""How far a restored value may be from the truth, by solving again with samples of the posterior.

With the samples' mean m and variance v, the squared error of a result x is expected to be
v + (m − x)², or more if the prior says that its samples lie too close together. Each sample
passes through the same tiles and transforms as the result did.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from invprob.priors.base import Prior
from invprob.restoration.methods.splitting import family_of, in_linear_light
from invprob.restoration.options import PRIORS
from invprob.restoration.pipeline import Task
from invprob.restoration.problem import Problem, Settings, Tick
from invprob.restoration.steps import Batch
from invprob.solvers.sampling import sample

SAMPLES, _ITERATIONS = 8, 16


def deviation(
    task: Task, x: Tensor, prior: str | Prior, solved: Callable[[Task, int], Tensor]
) -> Tensor:
    """Of the result `x` of the task. `solved(task, k)` runs a task for sample k = 1, 2, …"""
    prior = PRIORS[prior]() if isinstance(prior, str) else prior
    # A convex prior gives the likeliest image, whereas sampling needs the mean.
    prior = PRIORS["learned"]() if family_of(prior) in ("tv", "quadratic") else prior
    total, squares = torch.zeros_like(x), torch.zeros_like(x.real)
    for k in range(1, SAMPLES + 1):
        difference = solved(_sampling(task, prior, k), k) - x
        total += difference
        squares += difference.abs().square()
    offset = total.abs().square() / SAMPLES**2
    variance = (squares - SAMPLES * offset).clamp_min(0) / (SAMPLES - 1)
    return (variance + offset).maximum(getattr(prior, "spread", 1.0) ** 2 * variance).sqrt()


def _sampling(task: Task, prior: Prior, seed: int) -> Task:
    def draw(problem: Problem, settings: Settings, _: Prior, tick: Tick) -> Tensor:
        if problem.is_solved:
            return problem.x0
        x = sample(
            *(problem.A, problem.y, prior, settings.noise, 1, _ITERATIONS),
            torch.Generator(problem.y.device).manual_seed(seed),
            covariance=problem.covariance,
            x0=problem.x0,
            callback=lambda k, _: tick(k / _ITERATIONS),
        ).x
        return x.clamp_min(0) if problem.nonnegative else x

    return replace(task, steps=[*task.steps, _with_noise_levels], solve=draw)


def _with_noise_levels(batch: Batch) -> Batch:
    return [
        replace(item, settings=replace(item.settings, noise=linear.sensor.noise.level))
        for item, linear in zip(batch, in_linear_light(batch), strict=True)
    ]
