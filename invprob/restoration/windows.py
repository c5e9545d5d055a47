"""Picking and fading parts of an image."""

import math
from typing import TypeAlias

import torch
from torch import Tensor

Window: TypeAlias = tuple[slice, slice]
WHOLE: Window = (slice(None), slice(None))

SEGMENT = 256
_SEGMENTS_PER_SIDE = 4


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


def segments(y: Tensor, side: int = SEGMENT) -> Tensor:
    """A few evenly spread squares of each channel, as (N, C, side, side) or smaller."""
    sides = [min(side, n) for n in y.shape[2:]]
    tops, lefts = (
        torch.linspace(0, n - s, min(_SEGMENTS_PER_SIDE, math.ceil(2 * n / s) - 1)).long().tolist()
        for n, s in zip(y.shape[2:], sides, strict=True)
    )
    return torch.cat([y[..., t : t + sides[0], u : u + sides[1]] for t in tops for u in lefts])
