"""One restoration, as a straight line: sensor, blur, light and noise, plan, tiles."""

import dataclasses
import itertools
from dataclasses import dataclass, field

import torch
from torch import Tensor

from invprob.restoration.drawings import is_drawing
from invprob.restoration.filling import with_gaps_filled
from invprob.restoration.methods.base import Method, Plan
from invprob.restoration.observation import Observation, sample_of
from invprob.restoration.periodic import continued, folded
from invprob.restoration.progress import Counter, Progress, share
from invprob.restoration.requests import Request
from invprob.restoration.resolution import reduced, resized
from invprob.restoration.reuse import identified
from invprob.restoration.tasks.base import Task
from invprob.restoration.tiles import Tiling, assemble, choose_tiling, halved
from invprob.restoration.tone import cost_of_srgb
from invprob.restoration.workers import run_jobs
from invprob.sensor.light import LEANINGS, SRGB, named_light
from invprob.sensor.model import Noise, Sensor
from invprob.support.memory import is_out_of_memory, recycle_large_blocks
from invprob.support.precision import without_autocast
from invprob.support.threads import allowed_threads, torch_threads
from invprob.support.windows import Window

_LATTICES = [(slice(i, None, 2), slice(j, None, 2)) for i, j in itertools.product((0, 1), (1, 0))]
_AS_MOSAIC = "this is a Bayer mosaic, so each of its four lattices was restored on its own"
_AS_GREY = "this looks like a Bayer mosaic, whose colours will be mixed up; demosaic it first"


@dataclass(frozen=True)
class Outcome:
    """The picture, and what was used. `task` knows the kernel."""

    x: Tensor
    task: Task
    notes: tuple[str, ...]
    sensor: Sensor = field(default_factory=Sensor)
    beta: float = 0.0
    eps: float = 0.0
    iterations: int = 0


@torch.no_grad()
@without_autocast
def restore_one(
    task: Task, method: Method, given: Observation, request: Request, progress: Progress | None
) -> Outcome:
    """Restore a batch of one. `given.y` may be overwritten."""
    recycle_large_blocks()
    with torch_threads(1 if task.is_built_in else allowed_threads()):
        if task.treats_channels_alike and _is_grey_as_colour(given):
            # Its channels have the same noise, which colour priors would keep.
            outcome = restore_one(task, method, _as_grey(given), request, progress)
            return dataclasses.replace(outcome, x=outcome.x.repeat(1, given.y.shape[1], 1, 1))
        frame = task.frame(given)
        task, seen = task.cropped(frame, given.y), task.with_sensor(given.within(frame))
        restore = _restore_mosaic if seen.sensor.has_mosaic else _restore
        outcome = restore(task, method, seen, request, progress)
        if seen.y.shape == given.y.shape:
            return outcome
        given.y[(..., *frame)] = outcome.x
        return dataclasses.replace(outcome, x=given.y)


@torch.no_grad()
@without_autocast
def identify(task: Task, given: Observation) -> Task:
    """The first steps of `restore_one` alone, up to the kernel."""
    with torch_threads(1):
        seen = _as_grey(given) if _is_grey_as_colour(given) else given
        return task.identified(task.with_sensor(seen.within(task.frame(seen))))


def _restore_mosaic(
    task: Task, method: Method, seen: Observation, request: Request, progress: Progress | None
) -> Outcome:
    if (halved_task := task.for_lattice()) is None:
        outcome = _restore(task, method, seen, request, progress)
        return dataclasses.replace(outcome, notes=(*outcome.notes, _AS_GREY))
    outcomes = []
    for index, lattice in enumerate(_LATTICES):
        part = seen.within(lattice)
        part = dataclasses.replace(part, y=part.y.contiguous())
        outcomes.append(_restore(halved_task, method, part, request, share(progress, index, 4)))
        seen.y[(..., *lattice)] = outcomes[-1].x
    notes = dict.fromkeys([_AS_MOSAIC, *(note for each in outcomes for note in each.notes)])
    return dataclasses.replace(outcomes[0], x=seen.y, task=task, notes=tuple(notes))


def _restore(
    task: Task, method: Method, seen: Observation, request: Request, progress: Progress | None
) -> Outcome:
    task = identified(task, seen)
    if task.is_idle:
        return Outcome(task.untouched(seen), task, task.notes)
    if request.beta is None and (unwrapped := task.unwrapped(seen)):
        margin = max(task.margins() or (0,))
        outcome = _restore(unwrapped, method, continued(seen, margin), request, progress)
        x, notes = folded(outcome.x, round(task.scale * margin)), dict.fromkeys(outcome.notes)
        return dataclasses.replace(outcome, x=x, task=task, notes=tuple(notes))
    if request.is_automatic and (found := task.reduced(seen)):
        smaller, factor = found
        outcome = _solve(
            smaller, method, reduced(with_gaps_filled(seen), factor), request, progress
        )
        x = resized(outcome.x, seen.y.shape[2:])
        note = f"the picture holds no finer detail, so it was restored {factor:g} times smaller"
        return dataclasses.replace(outcome, x=x, task=task, notes=(*outcome.notes, note))
    return _solve(task, method, seen, request, progress)


def _solve(
    task: Task, method: Method, seen: Observation, request: Request, progress: Progress | None
) -> Outcome:
    seen = task.prepare(seen)
    seen = dataclasses.replace(seen, sample=sample_of(task.sketch(seen.y)))
    tiling = choose_tiling(task, seen.y, request.tile)
    seen = _with_light_and_noise(task, seen, request)
    plan = method.plan(task, seen, request)
    counter = Counter(progress, (plan.trials > 0) + len(tiling.windows))
    if plan.trials:
        plan = method.search(plan, task, seen, counter.ticker(plan.trials))
        counter.finish_run()
    plan = method.finished(plan, request)
    x = _in_tiles(task, plan, seen, tiling, counter, may_halve=request.tile is None)
    used = float(plan.beta), plan.eps, plan.iterations
    return Outcome(x, task, (*task.notes, *plan.notes), seen.sensor, *used)


def _with_light_and_noise(task: Task, seen: Observation, request: Request) -> Observation:
    may_be_drawn = request.noise is None and task.takes_drawings and not seen.sensor.was_jpeg
    if may_be_drawn and is_drawing(seen.y):
        return seen.with_sensor(noise=Noise(seen.sensor.rounding))
    seen = task.with_noise(seen.with_sensor(light=named_light(request.light)), request.noise)
    is_open = request.light in LEANINGS and not task.is_linear and seen.is_noisier_than(0.0)
    if not is_open or cost_of_srgb(task, seen) > LEANINGS[request.light]:
        return seen
    return task.with_noise(seen.with_sensor(light=SRGB), request.noise)


def _in_tiles(
    task: Task, plan: Plan, seen: Observation, tiling: Tiling, counter: Counter, may_halve: bool
) -> Tensor:
    """With `may_halve`, running out of memory leads to smaller tiles."""
    projects = task.projection_eps is not None and not seen.is_noisier_than(seen.sensor.rounding)
    tick = counter.ticker(plan.iterations)

    def restore(window: Window) -> Tensor:
        setup = task.setup(seen, window).linearised()
        if projects and task.keeps_known and (setup.seen.known is None or setup.seen.known.all()):
            return setup.seen.y
        x = plan.solve(setup, tick)
        # Noiseless samples are better than any denoised version of them.
        return setup.picture(setup.projected(x, task.projection_eps or 0.0) if projects else x)

    while True:
        try:
            parts = run_jobs(restore, tiling.windows, task, plan.method, seen.y)
            return assemble(tiling, task, counter.counting(parts)).contiguous()
        except (MemoryError, RuntimeError) as error:
            may_retry = may_halve and is_out_of_memory(error)
            if not may_retry or (smaller := halved(tiling, task, seen.y)) is None:
                raise
        tiling = smaller
        counter.restart(len(tiling.windows))


def _is_grey_as_colour(seen: Observation) -> bool:
    batches = [seen.y] if seen.known is None else [seen.y, seen.known]
    others = ((batch[:, 0], other) for batch in batches for other in batch[:, 1:].unbind(1))
    return seen.y.shape[1] > 1 and all(torch.equal(*pair) for pair in others)


def _as_grey(seen: Observation) -> Observation:
    known = None if seen.known is None else seen.known[:, :1]
    return dataclasses.replace(seen, y=seen.y[:, :1], known=known)
