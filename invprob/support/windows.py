"""Picking and fading parts of an image."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

# A slice for each axis of space. mypy could not index with `(..., *window)` if it were told so.
Window: TypeAlias = tuple[Any, ...]
WHOLE: Window = (slice(None), slice(None))

SEGMENT = 256
_SEGMENT_VALUES = 2**20


def taper(like: Tensor, share: float) -> Tensor:
    """A window over the last two axes that rises as a sine across `share` of each."""
    centres = (
        (torch.arange(n, dtype=like.dtype, device=like.device) + 0.5) / n for n in like.shape[-2:]
    )
    down, across = (
        (math.pi / 2 * (2 * torch.minimum(t, 1 - t) / share).clamp_max(1)).sin().square()
        for t in centres
    )
    return down.outer(across)


def segments(y: Tensor, side: int = SEGMENT, grid: int = 1) -> Tensor:
    """A few evenly spread squares of each channel, as (B, N, C, side, side) or smaller.

    Their corners lie on multiples of `grid`.
    """
    sides = [min(side, n) for n in y.shape[2:]]
    most = max(2, round(math.sqrt(_SEGMENT_VALUES / y.shape[1] / side**2)))
    tops, lefts = (
        _evenly(n - s, min(most, math.ceil(2 * n / s) - 1), inset=n > most * s)
        for n, s in zip(y.shape[2:], sides, strict=True)
    )
    corners = [(top - top % grid, left - left % grid) for top in tops for left in lefts]
    return torch.stack([y[..., t : t + sides[0], u : u + sides[1]] for t, u in corners], 1)


def busiest_windows(y: Tensor, side: int) -> list[Window]:
    """For each picture, the square with the most detail; or all of it, if that is hardly more."""
    if y[0, 0].numel() <= 1.4 * side**2:
        return [WHOLE] * len(y)
    # Means over cells tell detail from noise, and a large picture needs only some of its pixels.
    skip = max(1, min(side // 30, min(y.shape[2:]) // 400 + 1))
    cell = max(1, min(max(4 // skip, 2), min(y.shape[2:]) // 2))
    coarse = avg_pool2d(y[..., ::skip, ::skip].mean(1, keepdim=True), cell)
    detail = (coarse - coarse.roll(1, -1)).abs() + (coarse - coarse.roll(1, -2)).abs()
    box = [max(1, min(side // (cell * skip), n)) for n in detail.shape[2:]]
    amounts = avg_pool2d(detail, box, stride := max(1, max(box) // 4))
    places = (divmod(index, amounts.shape[3]) for index in amounts.flatten(1).argmax(1).tolist())
    corners = ([skip * cell * stride * at for at in place] for place in places)
    return [window_at(corner, (side, side), y.shape[2:]) for corner in corners]


def window_at(corner: Sequence[float], sides: Sequence[int], shape: Sequence[int]) -> Window:
    """The window of these sides that starts at `corner`, or as near to it as `shape` allows."""
    triples = zip(corner, sides, shape, strict=True)
    starts = [max(min(int(at), length - side), 0) for at, side, length in triples]
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


def _evenly(last: int, count: int, inset: bool) -> list[int]:
    """`count` places from 0 to `last`. A picture's rim is seldom typical, so `inset` avoids it."""
    steps = torch.linspace(0, last, count + 2)[1:-1] if inset else torch.linspace(0, last, count)
    return [int(step) for step in steps]


def cross_fades(spans: Sequence[slice], rise: Tensor) -> list[tuple[slice, Tensor]]:
    """Each of the overlapping `spans` with its weights, which sum to 1 at every place.

    `rise` is how a weight grows with the distance from an end that has a neighbour.
    """
    total, fades = torch.zeros(spans[-1].stop), []
    for span in spans:
        rising = rise[: span.stop - span.start]
        weights = rising ** (span.start > 0) * rising.flip(0) ** (span.stop < len(total))
        total[span] += weights
        fades.append((span, weights))
    return [(span, weights / total[span]) for span, weights in fades]
