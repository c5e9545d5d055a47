"""One restoration, as a straight line: observation, kernel, light, noise, plan, tiles."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.restoration.filling import with_gaps_filled
from invprob.restoration.noise.model import Noise
from invprob.restoration.observation import Observation
from invprob.restoration.plans import contrast_of, plan_for, sample_of
from invprob.restoration.progress import Counter, Progress
from invprob.restoration.requests import Request
from invprob.restoration.search import cost_of_srgb, refine
from invprob.restoration.solution import Solution
from invprob.restoration.tasks.base import GRAIN, Task
from invprob.restoration.tiles import choose_tiling
from invprob.restoration.windows import WHOLE
from invprob.sensor.light import LEANINGS, SRGB, STORED, Light, named_light
from invprob.support.precision import without_autocast
from invprob.support.threads import allowed_threads, torch_threads

# Noise below this share of the contrast is no noise.
_NEGLIGIBLE = 1e-4
# A given β is questioned if it is this many times above or below the rule's.
_FAR_OFF = 100


@dataclass(frozen=True)
class Outcome:
    """The picture, and what was used. `task` knows the kernel."""

    x: Tensor
    task: Task
    notes: tuple[str, ...]
    light: Light = STORED
    noise: float = 0.0
    beta: float = 0.0
    eps: float = 0.0
    iterations: int = 0


@torch.no_grad()
@without_autocast
def restore_one(
    task: Task, given: Observation, request: Request, progress: Progress | None
) -> Outcome:
    """Restore a batch of one. `given.y` may be overwritten."""
    with torch_threads(1 if task.is_built_in else allowed_threads()):
        if task.treats_channels_alike and _is_grey_as_colour(given):
            # Its channels have the same noise, which colour priors would keep.
            outcome = restore_one(task, _as_grey(given), request, progress)
            return dataclasses.replace(outcome, x=outcome.x.repeat(1, given.y.shape[1], 1, 1))
        frame = task.frame(given)
        outcome = _restore(task, given.within(frame), request, progress)
        if outcome.x.shape == given.y.shape or frame == WHOLE:
            return outcome
        given.y[(..., *frame)] = outcome.x
        return dataclasses.replace(outcome, x=given.y)


@torch.no_grad()
@without_autocast
def identify(task: Task, given: Observation) -> Task:
    """The first steps of `restore_one` alone, up to the kernel."""
    with torch_threads(1):
        seen = _as_grey(given) if _is_grey_as_colour(given) else given
        return task.identified(seen.within(task.frame(seen)))


def _restore(task: Task, seen: Observation, request: Request, progress: Progress | None) -> Outcome:
    task = task.identified(seen)
    if task.is_idle:
        return Outcome(with_gaps_filled(seen).y, task, task.notes)
    seen = task.prepare(seen)
    tiling, values = choose_tiling(task, seen.y, request.tile), sample_of(task.sketch(seen.y))
    contrast = contrast_of(values)
    seen, noise = _light_and_noise(task, seen, request, contrast)
    # Where A leaves gaps, slight noise cannot be told from the picture's own grain.
    grain = 0.0 if task.projection_eps is None else GRAIN * contrast * task.gain
    if request.noise is None:
        level = max(noise.level if noise.level > grain else 0.0, seen.rounding)
        noise = dataclasses.replace(noise, level=level)
    plan = plan_for(task, values, seen.light, request.prior, request.fidelity, noise)
    notes = (*task.notes, *_doubts_about(request.beta, float(plan.beta)))
    plan = plan.overruled(request.beta, request.eps, request.iterations)
    # The search sees only what A measures, so it cannot judge noiseless gaps.
    is_noisy = noise.level > max(grain, _NEGLIGIBLE * contrast)
    searches = is_noisy and request.beta is None and not plan.is_tuned
    counter = Counter(progress, searches + len(tiling.windows), plan.iterations)
    if searches:
        plan = refine(plan, task, seen, noise, contrast)
        counter.finish_run()
    plan = plan.scaled(request.strength)
    is_noiseless = noise.level <= max(seen.rounding, _NEGLIGIBLE * contrast)
    solution = Solution(task, seen, noise, plan, is_noiseless)
    x = solution.assembled(tiling, counter, may_halve=request.tile is None)
    used = noise.level, float(plan.beta), plan.eps, plan.iterations
    return Outcome(x, task, notes, seen.light, *used)


def _doubts_about(beta: float | None, by_rule: float) -> list[str]:
    if beta is None or 1 / _FAR_OFF < beta / by_rule < _FAR_OFF:
        return []
    doubt = f"beta {beta:g} is far from the {by_rule:.1g} that suits this picture"
    if 1 / _FAR_OFF < (meant := beta / 255**2) / by_rule < _FAR_OFF:
        doubt += f"; it is for values from 0 to 1, so did you mean {beta:g}/255² = {meant:.2g}?"
    return [doubt]


def _is_grey_as_colour(seen: Observation) -> bool:
    batches = [seen.y] if seen.known is None else [seen.y, seen.known]
    others = ((batch[:, 0], other) for batch in batches for other in batch[:, 1:].unbind(1))
    return seen.y.shape[1] > 1 and all(torch.equal(*pair) for pair in others)


def _as_grey(seen: Observation) -> Observation:
    known = None if seen.known is None else seen.known[:, :1]
    return dataclasses.replace(seen, y=seen.y[:, :1], known=known)


def _light_and_noise(
    task: Task, seen: Observation, request: Request, contrast: float
) -> tuple[Observation, Noise]:
    seen = dataclasses.replace(seen, light=named_light(request.light))
    noise = task.estimate_noise(seen, request.noise)
    is_open = request.light in LEANINGS and noise.level > _NEGLIGIBLE * contrast
    if task.is_linear or not is_open:
        return seen, noise
    if cost_of_srgb(task, seen, noise) > LEANINGS[request.light]:
        return seen, noise
    seen = dataclasses.replace(seen, light=SRGB)
    return seen, task.estimate_noise(seen, request.noise)
