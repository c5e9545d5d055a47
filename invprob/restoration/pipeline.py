"""The steps of a restoration: noise level, plan, search, tiles."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from invprob._errors import InputError
from invprob._tensors import (
    PerItem,
    check_choice,
    check_count,
    check_positive,
    non_negative,
    without_autocast,
)
from invprob.priors.base import Prior
from invprob.priors.bm3d import BM3D
from invprob.priors.tikhonov import Tikhonov
from invprob.priors.tv import TV
from invprob.restoration.plans import Plan, contrast_of, plan_by_rule
from invprob.restoration.problems import Problem
from invprob.restoration.search import refine
from invprob.restoration.tiles import assemble, choose_tiling
from invprob.restoration.windows import Window

Progress: TypeAlias = Callable[[int, int], None]

PRIORS: dict[str, Callable[[], Prior]] = {
    "tv": TV,
    "bm3d": BM3D,
    "bm3d-fast": lambda: BM3D("fast", rematch_every=2),
    "tikhonov": lambda: Tikhonov("differences", loading=0.0),
}
# Where the image is sharp, an estimate below this (at contrast 1) is its own grain, and is kept.
_GRAIN = 3 / 255


@dataclass(frozen=True)
class Request:
    """What the caller fixed. None is chosen from the data."""

    prior: Prior
    fidelity: str
    noise: float | None = None
    beta: float | None = None
    eps: float | None = None
    iterations: int | None = None
    tile: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.fidelity, "fidelity", ("bp", "ls"))
        if self.noise is not None and self.noise >= 1:
            raise InputError(
                f"noise {self.noise:g} is more than the whole range; it is a share of white, "
                f"so did you mean {self.noise:g}/255?"
            )
        for name in ("beta", "eps"):
            if getattr(self, name) is not None:
                check_positive(getattr(self, name), name)
        for name, least in (("iterations", 1), ("tile", 0)):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name, least)


@dataclass(frozen=True)
class Outcome:
    x: Tensor
    noise: float
    beta: float
    eps: float
    iterations: int


def named_prior(prior: str | Prior) -> Prior:
    if not isinstance(prior, str):
        return prior
    check_choice(prior, "prior", tuple(PRIORS))
    return PRIORS[prior]()


def for_each_item(value: PerItem | None, count: int, name: str) -> list[float | None]:
    checked = None if value is None else non_negative(value, name)
    if not isinstance(checked, Tensor):
        return [checked] * count
    if len(checked) not in (1, count):
        raise InputError(f"{name} has {len(checked)} values for a batch of {count}")
    return list(checked.expand(count).tolist())


def share(progress: Progress | None, index: int, count: int) -> Progress | None:
    """Report the progress of one of `count` equal parts as that of the whole."""
    if progress is None:
        return None
    return lambda done, total: progress(index * total + done, count * total)


@torch.no_grad()
@without_autocast
def restore_one(
    problem: Problem, y: Tensor, request: Request, rounding: float, progress: Progress | None
) -> Outcome:
    """Restore a batch of one. `rounding` is the noise that its storage is known to have added."""
    if y.shape[1] > 1 and all(torch.equal(y[:, 0], channel) for channel in y[:, 1:].unbind(1)):
        # Grey stored as colour has the same noise in every channel, which colour priors would keep.
        grey = restore_one(problem, y[:, :1], request, rounding, progress)
        return dataclasses.replace(grey, x=grey.x.repeat(1, y.shape[1], 1, 1))
    y = problem.prepare(y)
    tiling, contrast = choose_tiling(problem, y, request.tile), contrast_of(problem.sketch(y))
    # The search sees only what A measures, so it cannot judge noiseless gaps.
    faint = _GRAIN * contrast * problem.gain if problem.task != "deblur" else 0.0
    noise = request.noise
    if noise is None:
        noise = problem.estimate_noise(y)
        noise = max(noise if noise > faint else 0.0, rounding)
    plan = _honour(request, plan_by_rule(problem, request.prior, request.fidelity, noise, contrast))
    searches = request.beta is None and noise > max(faint, 1e-4 * contrast)
    done, total, longest = 0, (searches + len(tiling)) * plan.iterations, 0

    def tick() -> None:
        nonlocal done
        done += 1
        if progress:
            progress(done, total)

    def skip_to_next_run() -> None:
        nonlocal done
        done += -done % plan.iterations
        if progress:
            progress(done, total)

    def restore(window: Window) -> Tensor:
        nonlocal longest
        setup = problem.setup(y, window)
        result = plan.solve(setup, tick)
        skip_to_next_run()
        x, longest = result.x, max(longest, result.iterations)
        if problem.task != "deblur" and noise <= max(rounding, 1e-4 * contrast):
            # Noiseless samples are better than any denoised version of them.
            x = x + setup.A.pinv(setup.y - setup.A(x), problem.projection_eps)
        return (x if setup.ceiling is None else x.clamp_max(setup.ceiling))[(..., *setup.frame)]

    if searches:
        plan = refine(plan, problem, y, noise, contrast, tick)
        skip_to_next_run()
    x = assemble(tiling, problem.scale, restore)
    return Outcome(x.contiguous(), noise, float(plan.beta), plan.eps, longest)


def _honour(request: Request, plan: Plan) -> Plan:
    eps = request.eps or plan.eps
    level = plan.level if plan.fidelity == "bp" else plan.beta / eps
    if request.beta is not None:
        level = request.beta if plan.fidelity == "bp" else request.beta / eps
    plan = dataclasses.replace(plan, eps=eps, level=level)
    if request.iterations is None:
        return plan
    ramp = request.iterations if plan.settled is None else min(plan.ramp, request.iterations)
    return dataclasses.replace(plan, ramp=ramp, iterations=request.iterations, settled=None)
