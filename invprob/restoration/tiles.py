"""Restoring a large image in overlapping tiles."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob._errors import InputError
from invprob.restoration.problems import Problem
from invprob.restoration.windows import WHOLE, Window

# The side of a restored tile: on a CPU it should stay in the cache, and a GPU wants more work.
_CPU_TILE, _GPU_TILE = 640, 2048
_LEAST_MARGIN = 24


@dataclass(frozen=True)
class Tiling:
    """Equal spans along each axis of the observation, so that one operator serves every tile."""

    rows: list[slice]
    columns: list[slice]
    margin: int

    def __len__(self) -> int:
        return len(self.rows) * len(self.columns)


def choose_tiling(problem: Problem, y: Tensor, tile: int | None) -> Tiling:
    """`tile` is the largest side of a restored tile: None chooses one, and 0 means no tiles."""
    if problem.reach is None or tile == 0:
        return Tiling([WHOLE[0]], [WHOLE[1]], 0)
    margin = max(math.ceil(_LEAST_MARGIN / problem.scale), math.ceil(1.5 * problem.reach))
    if tile is None:
        side = max((_CPU_TILE if y.is_cpu else _GPU_TILE) // problem.scale, 10 * margin)
    elif (side := tile // problem.scale) < 4 * margin:
        least = 4 * margin * problem.scale
        raise InputError(f"a tile of {tile} is too small for this kernel; give {least} or more")
    return Tiling(_spans(y.shape[2], side, margin), _spans(y.shape[3], side, margin), margin)


def _spans(length: int, side: int, margin: int) -> list[slice]:
    if length <= side:
        return [slice(0, length)]
    count = math.ceil((length - 2 * margin) / (side - 2 * margin))
    side = math.ceil((length - 2 * margin) / count) + 2 * margin
    starts = (round(i * (length - side) / (count - 1)) for i in range(count))
    return [slice(start, start + side) for start in starts]


def assemble(tiling: Tiling, scale: int, restore: Callable[[Window], Tensor]) -> Tensor:
    """Restore each tile, drop its outer rim, and fade it into its neighbours."""
    if len(tiling) == 1:
        return restore(WHOLE)
    down, across = (_fades(s, tiling.margin, scale) for s in (tiling.rows, tiling.columns))
    whole = None
    for (rows, vertical), (columns, horizontal) in itertools.product(down, across):
        part = restore((rows, columns))
        if whole is None:
            shape = (scale * tiling.rows[-1].stop, scale * tiling.columns[-1].stop)
            whole = part.new_zeros(*part.shape[:2], *shape)
        target = whole[..., _scaled(rows, scale), _scaled(columns, scale)]
        target.addcmul_(part, vertical.outer(horizontal).to(part))
    assert whole is not None
    return whole


def _scaled(span: slice, scale: int) -> slice:
    return slice(scale * span.start, scale * span.stop)


def _fades(spans: list[slice], margin: int, scale: int) -> list[tuple[slice, Tensor]]:
    """Each span with its weights, which sum to 1 at every pixel."""
    length, fades = spans[-1].stop, []
    total = torch.zeros(scale * length, dtype=torch.float64)
    for span in spans:
        depth = (torch.arange(scale * (span.stop - span.start), dtype=total.dtype) + 0.5) / scale
        rise = (2 * depth / margin - 1.5).clamp(0, 1)
        weights = rise ** (span.start > 0) * rise.flip(0) ** (span.stop < length)
        total[_scaled(span, scale)] += weights
        fades.append((span, weights))
    return [(span, weights / total[_scaled(span, scale)]) for span, weights in fades]
