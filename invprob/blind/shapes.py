"""Cutting, centring and resizing kernels. All have odd sides and sum to 1."""

import math

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

_NEIGHBOURS = np.ones((3, 3), bool)


def point() -> Tensor:
    """The kernel that does not blur."""
    return torch.ones(1, 1, dtype=torch.float32)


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


def centred(kernel: Tensor, limit: int) -> Tensor:
    """Within a radius of `limit`, with its centre of mass in the middle pixel."""
    kernel = pruned(kernel, 0, 0)
    while radius(kernel) > limit:
        kernel = pruned(framed(kernel, 0, limit), 0, 0)
    return kernel


def zoomed(kernel: Tensor, factor: float) -> Tensor:
    """The same blur in a picture `factor` times as large, by linear interpolation."""

    def along(side: int) -> Tensor:
        reach = math.ceil((side // 2 + 0.5) * factor)
        new, old = torch.arange(-reach, reach + 1), torch.arange(side) - side // 2
        return (1 - (new[:, None] - factor * old).abs() / max(factor, 1)).clamp_min(0).to(kernel)

    result = along(kernel.shape[0]) @ kernel @ along(kernel.shape[1]).T
    return result / result.sum()


def widened(kernel: Tensor, deviation: float) -> Tensor:
    """Smoothed by a Gaussian of under a pixel."""
    smooth = ndimage.gaussian_filter(np.pad(kernel.numpy(), 2), deviation, mode="constant")
    return pruned(torch.from_numpy(smooth), 0.005, 0)


def spread(kernel: Tensor) -> float:
    """The deviation in pixels along the direction in which the kernel is longest."""
    places = kernel.nonzero().T.to(kernel)
    covariance = places.cov(correction=0, aweights=kernel[kernel != 0])
    return math.sqrt(max(float(torch.linalg.eigvalsh(covariance)[-1]), 0))


def core(kernel: Tensor) -> float:
    """The most mass that any 3×3 pixels hold."""
    return float(avg_pool2d(pad(kernel[None], (1, 1, 1, 1)), 3, 1, divisor_override=1).max())


def detached_share(kernel: Tensor) -> float:
    """The mass outside the heaviest connected part of the weights that are not faint."""
    weights = kernel.numpy()
    labels, _ = ndimage.label(weights > 0.25 * typical_weight(kernel), _NEIGHBOURS)
    return 1 - float(np.bincount(labels.ravel(), weights.ravel())[1:].max())


def similarity(first: Tensor, second: Tensor) -> float:
    """The cosine between two kernels, at the shift where it is largest."""
    shape = np.add(first.shape, second.shape)
    product = fft.rfft2(first.numpy(), shape) * fft.rfft2(second.numpy(), shape).conj()
    return float(fft.irfft2(product, shape).max()) / float(first.norm() * second.norm())


def span(kernel: Tensor) -> int:
    """The longer side of the box around the weights that are not faint."""
    first, last = _corners(kernel)
    return int((last - first).max()) + 1


def boxed(kernel: Tensor, reach: int) -> Tensor:
    """In a square of this radius, with the middle of that box at the centre."""
    down, across = (torch.add(*_corners(kernel)) // 2).tolist()
    height, width = kernel.shape
    margins = reach - across, reach + 1 + across - width, reach - down, reach + 1 + down - height
    cut = pad(kernel, margins) + 1e-20
    return cut / cut.sum()


def stacked(kernels: list[Tensor]) -> Tensor:
    """Each with zeros around it, up to the size of the largest."""
    height, width = (max(kernel.shape[axis] for kernel in kernels) for axis in (0, 1))
    margins = (((height - k.shape[0]) // 2, (width - k.shape[1]) // 2) for k in kernels)
    return torch.stack([pad(k, (u, u, v, v)) for k, (v, u) in zip(kernels, margins, strict=True)])


def _corners(kernel: Tensor) -> tuple[Tensor, Tensor]:
    places = (kernel >= 0.2 * typical_weight(kernel)).nonzero()
    return places.amin(0), places.amax(0)
