"""Telling photon counts on a dark field from a photograph."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from invprob.restoration.windows import segments

# In a dark field, the median lies within this share of the range above the darkest values.
_DARK = 0.15
# The variance in the lit parts is at least this many times that in the dark ones.
_GROWTH = 2.5
_LEAST_SAMPLES = 30


def photon_noise(y: Tensor, rounding: float) -> float | None:
    """The noise's deviation in the bright parts, if `y` is photon counts on a dark field.

    Their noise is white, and its variance is in proportion to the light. A photograph's is
    neither, even at night: its tone curve evens the noise out, and demosaicing smooths it.
    `rounding` is the noise that storing whole numbers added.
    """
    if min(y.shape[2:]) < 16:
        return None
    parts = segments(y)
    light = avg_pool2d(parts[..., 1:-1, 1:-1], 3, 1)
    sample = light.flatten()[:: light.numel() // 2**16 + 1]
    black, median, top = sample.quantile(sample.new_tensor([0.05, 0.5, 0.998])).tolist()
    if not median - black < _DARK * (top - black):
        return None
    # Two filters of unit norm, which pass the finest detail and somewhat coarser detail.
    finest = (parts.diff(4, 2).diff(4, 3) / 70).square()
    across = parts[..., 2:, :] - parts[..., :-2, :]
    coarser = ((across[..., 2:] - across[..., :-2]).diff(2, 2).diff(2, 3) / 10).square()
    is_dark, excess = light <= median, light - median
    dark = _variance(finest[is_dark])
    # The lit samples, in two bands that each hold half of their light.
    lit = excess[excess > max(0.02 * (top - median), 1.5 * math.sqrt(dark))].sort().values
    if len(lit) < 3 * _LEAST_SAMPLES:
        return None
    halfway = min(int(torch.searchsorted(lit.cumsum(0), lit.sum() / 2)), len(lit) - _LEAST_SAMPLES)
    bright = excess >= lit[halfway]
    dim = (excess >= lit[0]) & ~bright
    if int(dim.sum()) < _LEAST_SAMPLES:
        return None
    faint, strong = (_variance(finest[band]) for band in (dim, bright))
    if not (faint > dark and strong > max(_GROWTH * dark, 1.5 * faint, 4 * rounding**2)):
        return None
    slopes = (strong - dark) / excess[bright].mean(), (faint - dark) / excess[dim].mean()
    whiteness = float(coarser[~bright].mean() / finest[~bright].mean())
    is_counted = 0.55 < slopes[0] / slopes[1] < 2.2 and 0.6 < whiteness < 1.6
    return math.sqrt(strong) if is_counted else None


def _variance(squares: Tensor) -> float:
    """Their mean, without the few that are edges or stuck pixels."""
    bound = 12 * squares.kthvalue(math.ceil(0.9 * len(squares))).values
    return float(torch.minimum(squares, bound).mean())
