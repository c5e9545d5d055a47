"""Cutting, centring and resizing kernels. All have odd sides and sum to 1."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

_NEIGHBOURS = np.ones((3, 3), bool)


def point() -> Tensor:
    """The kernel that does not blur."""
    return torch.ones(1, 1)


def radius(kernel: Tensor) -> int:
    return max(kernel.shape) // 2


def typical_weight(kernel: Tensor) -> float:
    """Half of the mass lies in weights below this. Unlike the peak, it ignores a lone spike."""
    weights = np.sort(kernel.numpy(), axis=None)
    mass = weights.cumsum()
    return float(weights[mass.searchsorted(mass[-1] / 2)])


def framed(kernel: Tensor, margin: int, limit: int) -> Tensor:
    """With `margin` zeros on each side, but cut at a radius of `limit`."""
    rows, columns = (min(margin, limit - side // 2) for side in kernel.shape)
    cut = pad(kernel, (columns, columns, rows, rows))
    total = float(cut.sum())
    return cut / total if total > 0 else point()


def pruned(kernel: Tensor, floor: float, island: float) -> Tensor:
    """Without the weights under `floor` times the typical one, and islands lighter than `island`.

    The rest is framed tightly around the pixel nearest to its centre of mass.
    """
    weights = kernel.numpy()
    weights = weights * (weights >= floor * typical_weight(kernel))
    labels, _ = ndimage.label(weights, _NEIGHBOURS)
    masses = np.bincount(labels.ravel(), weights.ravel())
    weights *= masses[labels] >= min(island * masses.sum(), masses.max())
    places = np.array(weights.nonzero())
    kept = weights[tuple(places)] / weights.sum()
    offsets = places - np.rint(places @ kept).astype(int)[:, None]
    radii = np.abs(offsets).max(1)
    result = np.zeros(2 * radii + 1, weights.dtype)
    result[tuple(offsets + radii[:, None])] = kept
    return torch.from_numpy(result)


def zoomed(kernel: Tensor, factor: float) -> Tensor:
    """The same blur in a picture `factor` times as large, by linear interpolation."""

    def along(side: int) -> Tensor:
        reach = math.ceil((side // 2 + 0.5) * factor)
        new, old = torch.arange(-reach, reach + 1), torch.arange(side) - side // 2
        return (1 - (new[:, None] - factor * old).abs() / max(factor, 1)).clamp_min(0).to(kernel)

    result = along(kernel.shape[0]) @ kernel @ along(kernel.shape[1]).T
    return result / result.sum()


def spread(kernel: Tensor) -> float:
    """The deviation in pixels along the direction in which the kernel is longest."""
    places = kernel.nonzero().T.to(kernel)
    covariance = places.cov(correction=0, aweights=kernel[kernel != 0])
    return math.sqrt(max(float(torch.linalg.eigvalsh(covariance)[-1]), 0))
