"""Pictures that wrap round. Priors and tiles end at the frame, so these are continued beyond it."""

import dataclasses

import torch
from torch import Tensor

from invprob.restoration.observation import Observation


def continued(seen: Observation, margin: int) -> Observation:
    """With `margin` more pixels on each side, from the opposite one."""
    y, known = seen.y, seen.known
    for axis in (2, 3):
        places = torch.arange(-margin, y.shape[axis] + margin, device=y.device) % y.shape[axis]
        y = y.index_select(axis, places)
        known = None if known is None else known.index_select(axis, places)
    return dataclasses.replace(seen, y=y, known=known)


def folded(x: Tensor, margin: int) -> Tensor:
    """Without its margins. The two estimates of what lies beside the join fade into each other."""
    for axis in (2, 3):
        side = x.shape[axis] - 2 * margin
        width = min(margin // 4, side // 2)
        lines = x.movedim(axis, -1)
        fade = (torch.arange(2 * width, device=x.device, dtype=x.dtype) + 0.5) / max(2 * width, 1)
        start, end = (lines.narrow(-1, at - width, 2 * width) for at in (margin, margin + side))
        join = end.lerp(start, fade)
        inner = lines.narrow(-1, margin + width, side - 2 * width)
        x = torch.cat([join[..., width:], inner, join[..., :width]], -1).movedim(-1, axis)
    return x.contiguous()
