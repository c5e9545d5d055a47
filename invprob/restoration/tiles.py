"""Restoring a large image in overlapping tiles."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.restoration.tasks.base import Task
from invprob.restoration.windows import Window, cross_fades
from invprob.support.errors import InputError
from invprob.support.memory import available_bytes

# The side of a restored tile: on a CPU it should stay in the cache, and a GPU wants more work.
_CPU_TILE, _GPU_TILE = 720, 2048
_LEAST_MARGIN = 20
# A generous count of the tensors of its own size that restoring a tile holds at once.
_COPIES = 100


@dataclass(frozen=True)
class Tiling:
    """Equal spans along each axis of the observation, so that one operator serves every tile."""

    rows: list[slice]
    columns: list[slice]
    margin: int

    @property
    def windows(self) -> list[Window]:
        return list(itertools.product(self.rows, self.columns))


def choose_tiling(task: Task, y: Tensor, tile: int | None) -> Tiling:
    """`tile` is the largest side of a restored tile: None chooses one, and 0 means no tiles."""
    if task.reach is None or tile == 0:
        return Tiling([slice(None)], [slice(None)], 0)
    margin = max(math.ceil(_LEAST_MARGIN / task.scale), math.ceil(0.75 * task.reach))
    if tile is None:
        side = max(int((_CPU_TILE if y.is_cpu else _GPU_TILE) / task.scale), 14 * margin)
        if not y.is_cpu:
            side = max(min(side, int(_side_that_fits(y) / task.scale)), 4 * margin)
    elif (side := int(tile / task.scale)) < 4 * margin:
        least = math.ceil(4 * margin * task.scale)
        raise InputError(f"a tile of {tile} is too small for this kernel; give {least} or more")
    return _tiling(task, y, side, margin)


def halved(tiling: Tiling, task: Task, y: Tensor) -> Tiling | None:
    """Tiles of half the side; None if the task has no tiles, or its kernel allows no smaller."""
    if task.reach is None:
        return None
    side = max(span.stop - span.start for span in tiling.windows[0]) // 2
    return _tiling(task, y, side, tiling.margin) if side >= 4 * tiling.margin else None


def _side_that_fits(y: Tensor) -> int:
    return math.isqrt(available_bytes(y.device) // (_COPIES * y.shape[1] * y.element_size()))


def _tiling(task: Task, y: Tensor, side: int, margin: int) -> Tiling:
    rows, columns = (_spans(task, length, side, margin) for length in y.shape[2:])
    return Tiling(rows, columns, margin)


def _spans(task: Task, length: int, largest: int, margin: int) -> list[slice]:
    if length <= largest:
        return [slice(0, length)]
    count = math.ceil((length - 2 * margin) / (largest - 2 * margin))
    side = min(task.quick_side(math.ceil((length - 2 * margin) / count) + 2 * margin), largest)
    starts = (round(i * (length - side) / (count - 1)) for i in range(count))
    return [slice(start, start + side) for start in starts]


def assemble(tiling: Tiling, task: Task, parts: Iterable[Tensor]) -> Tensor:
    """Drop the outer rim of each restored tile, and fade it into its neighbours."""
    if len(tiling.windows) == 1:
        (only,) = parts
        return only
    down, across = (_fades(task, spans, tiling.margin) for spans in (tiling.rows, tiling.columns))
    whole = None
    places = itertools.product(down, across)
    for part, ((rows, vertical), (columns, horizontal)) in zip(parts, places, strict=True):
        if whole is None:
            whole = part.new_zeros(*part.shape[:2], down[-1][0].stop, across[-1][0].stop)
        whole[..., rows, columns].addcmul_(part, vertical.to(part).outer(horizontal.to(part)))
    assert whole is not None
    return whole


def _fades(task: Task, spans: list[slice], margin: int) -> list[tuple[slice, Tensor]]:
    spans = [task.result_span(span, spans[-1].stop) for span in spans]
    depth = (torch.arange(spans[-1].stop) + 0.5) / (task.scale * margin)
    return cross_fades(spans, (2 * depth - 1.5).clamp(0, 1))
