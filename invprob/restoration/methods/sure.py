"""Choosing β without the truth, by Stein's unbiased risk estimate (SURE) on a few crops."""

import itertools

import torch
from torch import Tensor

from invprob.restoration.methods.base import Plan
from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Setup, Task
from invprob.restoration.workers import run_jobs
from invprob.support.tensors import dot, white_probe

_RATIO = 2.0
# One candidate lies below the rule's β: under a slightly wrong kernel, SURE asks for too little.
_BELOW = 1


def least_risk(plan: Plan, task: Task, seen: Observation, count: int, size: float) -> float:
    """The factor on β with the least risk, among and between `count` that are tried.

    The risk is in the BP metric. How much of the noise a result has taken in is measured by adding
    `size` times as much again (Ramani, Blu and Unser, 2008).
    """
    factors, noise = _RATIO ** (torch.arange(count) - _BELOW).to(seen.y.real), seen.sensor.noise
    trial, level = plan.scaled(factors), noise.level
    setups = [task.setup(seen, window) for window in task.typical_windows(seen)]
    probe, delta = noise.filtered(white_probe(setups[0].seen.y), 0.5), size * level

    def fit(job: tuple[Setup, float]) -> Tensor:
        setup, added = job
        batch = (setup.seen.y + added * probe).repeat_interleave(count, 0)
        return setup.predict(trial.solve(setup.with_data(batch)))

    fits = list(
        run_jobs(fit, list(itertools.product(setups, (0, delta))), task, plan.method, seen.y)
    )
    risks = factors.new_zeros(count)
    for setup, fitted, probed in zip(setups, fits[::2], fits[1::2], strict=True):
        weigh = task.metric(setup, 1e-3 * (255 * level / seen.contrast) ** 2)
        residual = fitted - setup.covariance.keep_known(setup.seen.y)
        taken_in = dot(weigh(setup.covariance.keep_known(probe)), probed - fitted) / delta
        risks += (dot(residual, weigh(residual)) + 2 * level**2 * taken_in).flatten()
    factor = _RATIO ** (_lowest(risks) - _BELOW)
    if not noise.is_white:
        # The risk is only as exact as the noise, and a camera's is known only roughly.
        factor = min(max(factor, 1), _RATIO)
    return float(factor)


def _lowest(risks: Tensor) -> float:
    """The position of the minimum, read between the samples off a parabola."""
    best = int(risks.argmin())
    middle = min(max(best, 1), len(risks) - 2)
    left, centre, right = risks[middle - 1 : middle + 2].tolist()
    curvature = left - 2 * centre + right
    if curvature <= 0:
        return best if risks.max() > risks.min() else _BELOW
    return min(max(middle + float(left - right) / (2 * curvature), -0.25), len(risks) - 0.5)
