"""Statistics of each item of a batch, computed on its own device."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

# The median of |e| for a unit Gaussian e.
_MEDIAN_OF_GAUSSIAN = 0.6745


def quantiles(values: Tensor, shares: Sequence[float]) -> Tensor:
    """(…, shares), along the last axis."""
    ranked, last = _sorted(values), values.shape[-1] - 1
    places = (divmod(share * last, 1) for share in shares)
    found = [ranked[..., int(i)].lerp(ranked[..., min(int(i) + 1, last)], t) for i, t in places]
    return torch.stack(found, -1)


def _sorted(values: Tensor) -> Tensor:
    """On a CPU, NumPy sorts ten times as fast as torch."""
    return torch.from_numpy(np.sort(values.numpy())) if values.is_cpu else values.sort().values


def robust_sigma(detail: Tensor | NDArray[Any]) -> Tensor:
    """The deviation of zero-mean Gaussian noise along the last axis, unmoved by a few edges.

    It is median(|detail|) / 0.6745 (Donoho and Johnstone, "Ideal Spatial Adaptation by Wavelet
    Shrinkage", 1994).
    """
    sizes = detail.abs() if isinstance(detail, Tensor) else torch.from_numpy(np.abs(1.0 * detail))
    return _sorted(sizes)[..., (sizes.shape[-1] - 1) // 2] / _MEDIAN_OF_GAUSSIAN


def block_means(planes: Tensor, side: int) -> Tensor:
    """The mean of each whole square of this side, over the last two axes."""
    height, width = (length // side for length in planes.shape[-2:])
    # Summing the rows first is vectorised, and takes a third of the time that pooling does.
    rows = torch.unflatten(planes[..., : height * side, : width * side], -2, (height, side)).mean(
        -2
    )
    return (
        avg_pool2d(rows.reshape(-1, 1, height, width * side), (1, side)).view(
            *rows.shape[:-1], width
        )
        if rows.numel()
        else rows[..., :width]
    )


def largest_near(planes: Tensor, reach: int) -> Tensor:
    """Within the square that reaches so far from each pixel."""
    side = 2 * reach + 1
    return max_pool2d(max_pool2d(planes, (side, 1), 1, (reach, 0)), (1, side), 1, (0, reach))
