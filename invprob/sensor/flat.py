"""The level of white noise in a sharp image, from its flattest areas."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from invprob.support.windows import segments

_SAMPLES_PER_BLOCK = 100


def flat_areas(y: Tensor, known: Tensor | None = None, discount_texture: bool = True) -> float:
    """The finest detail of the flattest tenth of the image, using only the `known` pixels.

    Noise is as strong at a coarser scale, and texture stronger, which tells the two apart.
    """
    if min(y.shape[2:]) < 4:
        return 0.0
    planes, mask = _pieces(y, known)
    fine, wider, growth = _finest_variance(planes, mask)
    if not discount_texture:
        return math.sqrt(fine)
    coarse = _low_variance(*_less_local_mean(planes, mask, wider), 0.9)
    return math.sqrt(max(fine - max(coarse - fine, 0) / (growth - 1), 0))


def _pieces(y: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor | None]:
    planes = segments(y).flatten(0, 1).unsqueeze(1)
    if known is None:
        return planes, None
    return planes, segments(known.expand_as(y)).to(y.dtype).view_as(planes)


def _finest_variance(planes: Tensor, mask: Tensor | None) -> tuple[float, int, float]:
    """That variance, the side of the next scale's window, and how much texture grows up to it."""
    complete = torch.ones_like(planes[..., 2:, 2:], dtype=torch.bool)
    if mask is not None:
        complete = avg_pool2d(mask, 3, 1) > 0.99
        if complete.sum() <= 0.3 * mask.sum():
            return _low_variance(*_less_local_mean(planes, mask, 3), 0.6), 9, 1.5
    return _low_variance(planes.diff(2, -2).diff(2, -1) / 6, complete, 0.26), 5, 4.0


def _less_local_mean(planes: Tensor, mask: Tensor | None, side: int) -> tuple[Tensor, Tensor]:
    """Each pixel less the mean of its known neighbours, at unit noise gain; and where it exists."""
    mask = torch.ones_like(planes) if mask is None else mask
    sums, counts = (
        avg_pool2d(t, side, 1, side // 2, divisor_override=1) - t for t in (planes * mask, mask)
    )
    others = counts.clamp_min(1)
    return (planes - sums / others) / (1 + 1 / others).sqrt(), (counts > 0) & (mask > 0)


def _low_variance(detail: Tensor, usable: Tensor, independent: float) -> float:
    """The first decile of the blocks' variances, scaled so that pure noise gives its own."""
    density = float(usable.sum()) / usable.numel()
    if density == 0:
        return 0.0
    side = min(math.ceil(math.sqrt(_SAMPLES_PER_BLOCK / density)), *detail.shape[2:])
    energy, share = (
        avg_pool2d(t, side, max(1, side // 2))
        for t in (usable * detail**2, usable.to(detail.dtype))
    )
    # Clipped or painted areas have no noise, and say nothing about the rest.
    variances = (energy / share)[(share > density / 2) & (energy > 1e-9 * energy.max())]
    if not len(variances):
        return 0.0
    # Wilson and Hilferty's approximation of the χ² quantile.
    spread = 2 / (9 * max(independent * density * side**2, 4))
    return float(variances.quantile(0.1)) / (1 - spread - 1.2816 * math.sqrt(spread)) ** 3
