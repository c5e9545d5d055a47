"""Telling from the data whether a blur mixed light or stored values."""

import math

from torch import Tensor

from invprob.priors.tv import TV
from invprob.restoration.crops import busiest_crop
from invprob.restoration.methods.convex import Convex
from invprob.restoration.observation import Observation, sample_of
from invprob.restoration.tasks.base import Task
from invprob.restoration.workers import run_jobs
from invprob.sensor.light import SRGB


def cost_of_srgb(task: Task, seen: Observation) -> float:
    """Below 1 if the busiest crop is better explained by a blur of light than of stored values.

    A blur of light leaves edges brighter, by an amount that a first restoration predicts. Taking
    that amount out of the picture should then lower the cost of restoring it, and adding it should
    raise it. All three restorations are in stored values, so that their costs can be compared.
    """
    setup = task.setup(seen, busiest_crop(task, seen.y))
    y, keep_known, prior = setup.seen.y, setup.covariance.keep_known, TV()
    if y.shape[1] not in (1, 3) or y.min() < -0.1 or y.max() > 1.1:
        return math.inf
    method = Convex(prior, True, 1)
    plan = method.plan_for(task.rules, seen, sample_of(y), "bp", task.gain)

    def solve(data: Tensor) -> tuple[Tensor, float]:
        x = plan.solve(setup.with_data(data))
        misfit = seen.sensor.noise.filtered(keep_known(setup.A(x) - data), -0.5).square().sum() / 2
        return x.clamp_min(0), float(misfit + plan.beta * plan.eps * prior.value(x)) + 1e-30

    x, as_it_is = solve(y)
    brighter = SRGB.to_stored(setup.A(SRGB.to_linear(x))) - setup.A(x)
    (_, without), (_, doubled) = run_jobs(solve, [y - brighter, y + brighter], task, method, y)
    # On a dark field, adding light is costly under either blur. So a rise from taking it out,
    # which a blur of light would not give, counts several times over.
    return without**2 / (as_it_is * doubled) * max(without / as_it_is, 1) ** 4
