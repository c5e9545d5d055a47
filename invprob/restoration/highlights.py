"""Leaving clipped highlights out of the fit. Taken at face value, their edges ring."""

from torch import Tensor

_LEAST_SHARE, _MOST_SHARE = 2e-4, 0.9


def clipped_share(y: Tensor) -> float:
    """The share of the values that sit on a plateau at white; 0 if there is none."""
    if not 0.999 < y.max() < 1.001:
        return 0.0
    count = int((y == y.max()).count_nonzero())
    is_plateau = max(8, _LEAST_SHARE * y.numel()) < count < _MOST_SHARE * y.numel()
    return is_plateau * count / y.numel()
