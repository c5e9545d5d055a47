"""Every restoration: estimate a model of each picture, and then solve their tiles in batches."""

import itertools
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from invprob.priors.base import Prior
from invprob.restoration.methods import splitting
from invprob.restoration.model import Observation, Restored
from invprob.restoration.problem import Problem, Settings, Tick
from invprob.restoration.steps import Batch, Step, Transformed
from invprob.restoration.tiles import COPIES, Tiling, picture_tiling
from invprob.support.batches import batches_of, map_batches
from invprob.support.checks import checks_at_the_end
from invprob.support.memory import available_bytes, is_out_of_memory, recycle_large_blocks
from invprob.support.precision import without_autocast
from invprob.support.threads import allowed_threads, fork_safe, torch_threads

# The values of a batch on a CPU. Pictures should stay in the cache, whereas a scanner's operator
# shares its geometry among the items.
_CPU_BATCH, _CPU_BATCH_OF_SCANS = 2**18, 2**21


@dataclass(frozen=True)
class Task:
    """What is to be undone.

    Attributes:
        steps: They estimate each observation's model, turn special cases into plainer ones, and
            at last choose the settings.
        problem: Builds the problem of a batch of tiles.
        tile_key: What such tiles must have in common, beyond their own `key`.
        tiling: Cuts an observation into tiles.
        solve: The method.
        most_workers: How many batches a CPU may work on side by side.
    """

    steps: Sequence[Step]
    problem: Callable[[Batch], Problem]
    tile_key: Callable[[Observation], Hashable] = lambda tile: None
    tiling: Callable[[Observation], Tiling] = picture_tiling
    solve: Callable[[Problem, Settings, Prior, Tick], Tensor] = splitting.solve
    most_workers: int = sys.maxsize


@fork_safe
@torch.no_grad()
@without_autocast
def run(task: Task, items: Batch) -> list[Restored]:
    """The result for each item. Their `y` may be overwritten."""
    with checks_at_the_end():
        parts, back = estimate(task.steps, items)
        results = back(solve(task, parts) if parts else [])
    for index, (item, (x, model, settings)) in enumerate(zip(items, results, strict=True)):
        # A blur that was given is reported as it was given, whatever the steps made of it.
        if not item.degradation.is_estimated:
            results[index] = Restored(x, replace(model, degradation=item.degradation), settings)
    return results


@fork_safe
@torch.no_grad()
@without_autocast
def estimate(
    steps: Sequence[Step], items: Batch
) -> tuple[Batch, Callable[[list[Restored]], list[Restored]]]:
    """The observations after all the steps, and the way from their results back to the items'."""
    recycle_large_blocks()
    ways_back = []
    for step in steps:
        if not items:
            break
        is_ours = items[0].degradation.operator is None
        # Large pictures take turns, and their steps use the threads as they can.
        is_small = items[0].y.is_cpu and items[0].y.numel() <= _CPU_BATCH
        with torch_threads(1 if is_ours else allowed_threads()):
            batches = batches_of(items, lambda item: item.key, _batch_size)
            workers = allowed_threads() if is_ours and is_small else 1
            found = [
                one if isinstance(one, Transformed) else Transformed([one], lambda result: result)
                for one in map_batches(step, items, batches, workers)
            ]
        ways_back.append([(len(one.parts), one.back) for one in found])
        items = [part for one in found for part in one.parts]

    def back(results: list[Restored]) -> list[Restored]:
        for ways in reversed(ways_back):
            parts = iter(results)
            results = [way(*itertools.islice(parts, count)) for count, way in ways]
        return results

    return items, back


def solve(task: Task, items: Batch) -> list[Restored]:
    """If memory runs out, tiles go one at a time; and then, unless the caller set them, halved."""
    tilings, is_batched = [task.tiling(item) for item in items], True
    while True:
        tiles = [item.tile(w) for item, t in zip(items, tilings, strict=True) for w in t.windows]
        try:
            parts = _solved(task, tiles, is_batched)
            return [
                Restored(tiling.assembled(parts), item.model, item.settings)
                for item, tiling in zip(items, tilings, strict=True)
            ]
        except (MemoryError, RuntimeError) as error:
            halved = tilings if items[0].options.tile is not None else [t.halved() for t in tilings]
            if not is_out_of_memory(error) or (not is_batched and halved == tilings):
                raise
        tilings, is_batched = tilings if is_batched else halved, False


def _solved(task: Task, tiles: Batch, is_batched: bool) -> Iterator[Tensor]:
    first, counter = tiles[0], tiles[0].options.counter
    begun, finished = counter.done, 0

    def report(count: float) -> None:
        counter.reach(begun + (1 - begun) * count / len(tiles))

    def key(tile: Observation) -> Hashable:
        is_exact = not tile.model.is_noisier_than(tile.sensor.rounding)
        return tile.key, tile.settings.key, tile.whole is None, is_exact, task.tile_key(tile)

    def work(batch: Batch) -> list[Tensor]:
        def tick(done: float) -> None:
            report(finished + done * len(batch))

        with torch_threads(threads):
            problem, settings = task.problem(batch), Settings.stacked([t.settings for t in batch])
            x = task.solve(problem, settings, first.options.prior, tick)
            return list(problem.finish(x).split(1))

    batches = batches_of(tiles, key, _batch_size if is_batched else lambda _: 1)
    # A caller's own operator or prior may not expect threads, and a GPU gains nothing from them.
    is_safe = _device(first).type == "cpu" and first.degradation.operator is None
    workers, threads = min(allowed_threads(), task.most_workers), 1
    is_worth_it = 1 < workers <= len(batches) or first.settings.has_short_steps
    if not (is_safe and first.options.is_thread_safe and is_worth_it):
        workers, threads = 1, allowed_threads()
    for part in map_batches(work, tiles, batches, workers):
        finished += 1
        report(finished)
        yield part


def _batch_size(item: Observation) -> int:
    """As many as the CPU's cache or a GPU's memory suits."""
    device, degradation = _device(item), item.degradation
    values = item.y.numel() * degradation.scale**2 + (
        0 if item.start is None else item.start.numel()
    )
    if device.type != "cpu":
        return int(available_bytes(device) / (COPIES * values * item.y.element_size()))
    return int((_CPU_BATCH if degradation.operator is None else _CPU_BATCH_OF_SCANS) / values)


def _device(item: Observation) -> torch.device:
    return item.options.device or item.y.device
