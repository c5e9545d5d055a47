"""Priors whose proximal maps have a closed form: a box, and shrinkage of wavelet coefficients."""

import math

import torch
from torch import Tensor

from invprob.priors.base import with_levels
from invprob.priors.sums import Addable
from invprob.support.checks import check_count, check_signals
from invprob.support.errors import InputError
from invprob.support.per_item import PerItem

# The threshold over σ². At σ = 0.1 it is 1.5σ, which is usual for soft thresholding.
_WEIGHT = 15.0


class Box(Addable):
    """The constraint low ≤ x ≤ high. `prior(z, sigma)` clips z, whatever σ is.

    Args:
        low: The least value.
        high: The largest. Either may be infinite.
    """

    is_constraint = True

    def __init__(self, low: float = 0.0, high: float = 1.0) -> None:
        super().__init__()
        if not low <= high:
            raise InputError(f"a box needs low ≤ high, not {low} and {high}")
        self.low, self.high = low, high

    def forward(self, z: Tensor, sigma: PerItem) -> Tensor:
        check_signals(z, "z")
        return with_levels(z, sigma, scan=False)[0].clamp(self.low, self.high)


class Wavelets(Addable):
    """Sparsity in Haar's wavelets, at every shift, with periodic borders.

    W is the undecimated transform, scaled so that WᵀW = I. Its details are shrunk towards zero, by
    15σ² on the scale of an orthonormal transform::

        prior(z, sigma) = Wᵀ soft(Wz)

    This is the proximal map of a convex function. Signals, stacks and complex values work as
    images do.

    Args:
        levels: How many octaves of detail are shrunk.

    References:
        Coifman and Donoho, "Translation-Invariant De-Noising", in Wavelets and Statistics, 1995.
    """

    def __init__(self, levels: int = 4) -> None:
        super().__init__()
        self.levels = check_count(levels, "levels")

    def forward(self, z: Tensor, sigma: PerItem) -> Tensor:
        check_signals(z, "z", complex_ok=True)
        z, levels = with_levels(z, sigma, scan=False)
        return self._shrunk(z, _WEIGHT * levels.square(), 0)

    def _shrunk(self, z: Tensor, threshold: Tensor, level: int) -> Tensor:
        if level == self.levels:
            return z
        bands, step, axes = z[None], 2**level, range(2 - z.ndim, 0)
        for axis in axes:
            beside = bands.roll(-step, axis)
            bands = torch.cat([bands + beside, bands - beside]) / 2
        threshold = threshold / math.sqrt(len(bands))
        details = bands[1:].sgn() * (bands[1:].abs() - threshold).clamp_min(0)
        bands = torch.cat([self._shrunk(bands[0], threshold, level + 1)[None], details])
        for axis in reversed(axes):
            low, high = bands.chunk(2)
            bands = (low + high + (low - high).roll(step, axis)) / 2
        return bands[0]
