"""The level of white noise in a sharp image, from its flattest areas."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.support.windows import segments

_SAMPLES_PER_BLOCK = 100


def flat_areas(
    y: Tensor, known: Tensor | None = None, discount_texture: bool = True
) -> list[float]:
    """For each picture, the finest detail of its flattest tenth, using only the `known` pixels.

    Noise is as strong at a coarser scale, and texture stronger, which tells the two apart.
    """
    if min(y.shape[2:]) < 4:
        return [0.0] * len(y)
    if known is not None and len(known) > 1:
        # Each mask has its own size of block.
        return [flat_areas(y[i, None], known[i, None], discount_texture)[0] for i in range(len(y))]
    planes = segments(y).flatten(1, 2)
    mask = torch.ones_like(planes[:1, :1])
    if known is not None:
        mask = segments(known.expand(-1, *y.shape[1:])).flatten(1, 2).to(y.dtype)
    complete = _box_sums(mask, 3) > 8.5
    low_variance = partial(_low_variance, is_whole=known is None)
    if known is not None and complete.sum() <= 0.3 * mask.sum():
        fine, wider, growth = low_variance(*_less_local_mean(planes, mask, 3), 0.6), 9, 1.5
    else:
        fine = low_variance(planes.diff(2, -2).diff(2, -1) / 6, complete, 0.26)
        wider, growth = 5, 4.0
    if discount_texture:
        coarse = low_variance(*_less_local_mean(planes, mask, wider), 0.9)
        fine = (fine - (coarse - fine).clamp_min(0) / (growth - 1)).clamp_min(0)
    levels: list[float] = fine.sqrt().tolist()
    return levels


def _box_sums(planes: Tensor, side: int, stride: int = 1) -> Tensor:
    """Over squares that lie within the planes."""
    rows = planes.unfold(2, side, stride).sum(4)
    return rows.mT.contiguous().unfold(2, side, stride).sum(4).mT


def _less_local_mean(planes: Tensor, mask: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Each pixel less the mean of its known neighbours, at unit noise gain; and where it exists."""
    sums, counts = (_box_sums(pad(t, [side // 2] * 4), side) - t for t in (planes * mask, mask))
    others = counts.clamp_min(1)
    return (planes - sums / others) / (1 + 1 / others).sqrt(), (counts > 0) & (mask > 0)


def _low_variance(detail: Tensor, usable: Tensor, independent: float, is_whole: bool) -> Tensor:
    """The first decile of the blocks' variances, scaled so that pure noise gives its own."""
    density = 1 if is_whole else float(usable.sum()) / usable.numel()
    if density == 0:
        return detail.new_zeros(len(detail))
    side = min(math.ceil(math.sqrt(_SAMPLES_PER_BLOCK / density)), *detail.shape[2:])
    weights = usable.to(detail.dtype)
    # Clipped or painted areas have no noise, and say nothing about the rest.
    is_blank = _box_sums(pad(squares := detail.square(), (1, 1, 1, 1), "replicate"), 3) == 0
    parts = weights * squares, weights * ~is_blank
    energy, count = (_box_sums(part, side, max(1, side // 2)) for part in parts)
    has_noise = energy > 1e-9 * energy.amax((1, 2, 3), keepdim=True)
    variances = (energy / count).where((count > density / 2 * side**2) & has_noise, math.nan)
    # Wilson and Hilferty's approximation of the χ² quantile.
    spread = 2 / (9 * max(independent * density * side**2, 4))
    decile = variances.flatten(1).nanquantile(0.1, 1).nan_to_num(0)
    return decile / (1 - spread - 1.2816 * math.sqrt(spread)) ** 3
