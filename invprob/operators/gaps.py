"""Keeping an inverse filter away from where the known samples end.

It would magnify the step that it finds there. So small gaps are interpolated first, and at the
frame and around large gaps the filter fades into a constant.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.support.tensors import Map, Scalar

# A missing sample is interpolated if this share of those beside it is known.
_LEAST_NEIGHBOURS = 0.1


def around_gaps(
    inverse: Map, constant: Scalar, widths: Sequence[int], like: Tensor, known: Tensor | None
) -> Map:
    """A symmetric positive map that is `inverse` beyond `widths` from any edge, for `like`."""
    fade = like.new_ones(())
    for side, width in zip(like.shape[2:], widths, strict=True):
        middles = torch.arange(side, dtype=like.dtype, device=like.device) + 0.5
        depth = (middles.minimum(side - middles) / max(width, 0.5)).clamp_max(1)
        fade = fade[..., None] * (math.pi / 2 * depth).sin()
    if known is None:
        elsewhere = (1 - fade.square()) * constant
        return lambda r: torch.addcmul(inverse(r * fade) * fade, elsewhere, r)

    present = known.to(like.dtype).expand(*known.shape[:2], *like.shape[2:])
    beside, radii = [1] * len(widths), [width // 2 for width in widths]
    neighbours = _box_mean(present, beside)
    filling = (1 - present) / neighbours.clamp_min(_LEAST_NEIGHBOURS)
    is_near_gap = _box_mean((neighbours < _LEAST_NEIGHBOURS).to(like.dtype), radii) > 0
    fade = fade * (math.pi / 2 * _box_mean(is_near_gap.to(like.dtype), radii)).cos()
    elsewhere = (1 - fade.square()) * constant

    def apply(r: Tensor) -> Tensor:
        z = inverse(torch.addcmul(r, filling, _box_mean(r, beside)) * fade) * fade
        return torch.addcmul(z + _box_mean(filling * z, beside), elsewhere, r)

    return apply


def _box_mean(values: Tensor, radii: Sequence[int]) -> Tensor:
    """Zeros are taken to lie beyond the edge, so the map is symmetric."""
    for dim, radius in enumerate(radii, -len(radii)):
        margins = [0, 0] * (-1 - dim) + [radius, radius]
        padded, side = pad(values, margins), values.shape[dim]
        values = padded.narrow(dim, 0, side).clone()
        for shift in range(1, 2 * radius + 1):
            values += padded.narrow(dim, shift, side)
        values = values / (2 * radius + 1)
    return values
