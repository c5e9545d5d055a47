"""The noise level of a sharp image, from its flattest areas."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d

from invprob.restoration.windows import segments

_SAMPLES_PER_BLOCK = 100


def flat_areas(y: Tensor, known: Tensor | None = None, discount_texture: bool = True) -> float:
    """The finest detail of the flattest tenth of the image, using only the `known` pixels.

    Noise is as strong at a coarser scale, and texture stronger, which tells the two apart.
    """
    if min(y.shape[2:]) < 4:
        return 0.0
    planes = segments(y).flatten(0, 1).unsqueeze(1)
    mask = torch.ones_like(planes)
    if known is not None:
        mask = segments(known.to(y.dtype).expand_as(y)).view_as(planes)
    second = planes.new_tensor([1, -2, 1])
    complete = conv2d(mask, mask.new_ones(1, 1, 3, 3), padding=1) == 9
    if complete.sum() > 0.3 * mask.sum():
        detail = conv2d(planes, second.outer(second)[None, None], padding=1) / 6
        fine, wider, growth = _low_variance(detail, complete, 0.26), 5, 4.0
    else:
        fine, wider, growth = _low_variance(*_less_local_mean(planes, mask, 3), 0.6), 9, 1.5
    if discount_texture:
        coarse = _low_variance(*_less_local_mean(planes, mask, wider), 0.9)
        fine -= max(coarse - fine, 0) / (growth - 1)
    return math.sqrt(max(fine, 0))


def _less_local_mean(planes: Tensor, mask: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Each pixel less the mean of its known neighbours, at unit noise gain; and where it exists."""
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
