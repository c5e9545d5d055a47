"""Restoring many observations that are alike, such as the slices of one scan, by one plan."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.priors.base import Prior
from invprob.restoration.methods import piloted_method_for
from invprob.restoration.observation import Observation
from invprob.restoration.pilot import check_fit
from invprob.restoration.requests import Request
from invprob.restoration.tasks.general import General


@dataclass(frozen=True)
class Solver:
    """`solve` takes a batch of observations, and the images to start from."""

    solve: Callable[[Tensor, Tensor], Tensor]
    noise: float
    beta: float
    iterations: int


def solver_for_alike(y: Tensor, A: LinearOperator, prior: str | Prior, request: Request) -> Solver:
    """With the settings that `restore` would choose for `y`, a batch of one."""
    task, method = General(A).identified(Observation(y)), piloted_method_for(prior)
    seen = task.with_noise(task.prepare(Observation(y)), request.noise)
    plan, typical = method.finished(method.plan(task, seen, request), request), task.setup(seen)

    def solve(batch: Tensor, x0: Tensor) -> Tensor:
        x = plan.solve(dataclasses.replace(typical.with_data(batch), x0=x0))
        # Judged beside the typical one too, since the whole batch may be blank.
        check_fit(A(x) - batch, torch.cat([batch, y]))
        return x

    return Solver(solve, seen.sensor.noise.level, float(plan.beta), plan.iterations)
