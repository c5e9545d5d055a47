"""Restoring a large image or stack in overlapping tiles."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.restoration.tasks.base import Task
from invprob.support.errors import InputError
from invprob.support.windows import Window, cross_fades


@dataclass(frozen=True)
class Tiling:
    """Equal `spans` along each axis of the observation, so that one operator serves every tile.

    Neighbours overlap by twice the `margins`, or more.
    """

    spans: list[list[slice]]
    margins: tuple[int, ...]

    @property
    def windows(self) -> list[Window]:
        return list(itertools.product(*self.spans))


def choose_tiling(task: Task, y: Tensor, tile: int | None) -> Tiling:
    """`tile` is the largest side of a restored tile: None chooses one, and 0 means no tiles."""
    if (margins := task.margins()) is None or tile == 0:
        return Tiling([[slice(None)]] * (y.ndim - 2), ())
    if tile is None:
        return _tiling(task, y, task.largest_tile(y, margins), margins)
    side = int(tile / task.scale)
    cut = [margin for margin, length in zip(margins, y.shape[2:], strict=True) if length > side]
    if side < (least := 4 * max(cut, default=0)):
        remedy = f"give {math.ceil(least * task.scale)} or more"
        raise InputError(f"a tile of {tile} is too small for this kernel; {remedy}")
    return _tiling(task, y, [side] * len(margins), margins)


def halved(tiling: Tiling, task: Task, y: Tensor) -> Tiling | None:
    """Tiles of half the side; None if the task has no tiles, or its kernel allows no smaller."""
    if not tiling.margins:
        return None
    side = max(span.stop - span.start for span in tiling.windows[0]) // 2
    fits = side >= 4 * max(tiling.margins)
    return _tiling(task, y, [side] * len(tiling.margins), tiling.margins) if fits else None


def _tiling(task: Task, y: Tensor, sides: Sequence[int], margins: tuple[int, ...]) -> Tiling:
    spans = []
    for axis, (length, largest, margin) in enumerate(zip(y.shape[2:], sides, margins, strict=True)):
        if length <= largest:
            spans.append([slice(0, length)])
            continue
        count = math.ceil((length - 2 * margin) / (largest - 2 * margin))
        least = math.ceil((length - 2 * margin) / count) + 2 * margin
        side = min(task.quick_side(least, axis), largest)
        starts = (round(i * (length - side) / (count - 1)) for i in range(count))
        spans.append([slice(start, start + side) for start in starts])
    return Tiling(spans, margins)


def assemble(tiling: Tiling, task: Task, parts: Iterable[Tensor]) -> Tensor:
    """Drop the outer rim of each restored tile, and fade it into its neighbours."""
    if len(tiling.windows) == 1:
        (only,) = parts
        return only
    axes = [_fades(task, *pair) for pair in zip(tiling.spans, tiling.margins, strict=True)]
    whole = None
    for part, place in zip(parts, itertools.product(*axes), strict=True):
        if whole is None:
            whole = part.new_zeros(*part.shape[:2], *(fades[-1][0].stop for fades in axes))
        window, fades = zip(*place, strict=True)
        weights = math.prod(torch.meshgrid(*(fade.to(part) for fade in fades), indexing="ij"))
        whole[(..., *window)].addcmul_(part, torch.as_tensor(weights))
    assert whole is not None
    return whole


def _fades(task: Task, spans: list[slice], margin: int) -> list[tuple[slice, Tensor]]:
    spans = [task.result_span(span, spans[-1].stop) for span in spans]
    depth = (torch.arange(spans[-1].stop) + 0.5) / (task.scale * margin)
    return cross_fades(spans, (2 * depth - 1.5).clamp(0, 1))
