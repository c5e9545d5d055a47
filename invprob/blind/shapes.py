"""Cutting, centring, resizing and drawing kernels. All have odd sides and sum to 1."""

import math

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor
from torch.nn.functional import pad


def point() -> Tensor:
    """The kernel that does not blur."""
    return torch.ones(1, 1, dtype=torch.float32)


def radius(kernel: Tensor) -> int:
    return max(kernel.shape[-2:]) // 2


def typical_weight(kernels: Tensor) -> Tensor:
    """(…, 1, 1): half of the mass lies in lesser weights. Unlike the peak, it ignores a spike."""
    weights = kernels.flatten(-2).sort().values
    mass = weights.cumsum(-1)
    return weights.gather(-1, (mass < mass[..., -1:] / 2).sum(-1, keepdim=True))[..., None]


def thresholded(kernels: Tensor, floor: float) -> Tensor:
    """Without the weights under `floor` times the typical one."""
    kept = kernels * (kernels >= floor * typical_weight(kernels))
    return kept / kept.sum((-2, -1), keepdim=True)


def pruned(kernel: Tensor, island: float = 0.0, limit: int = 2**20) -> Tensor:
    """One on the host, without its islands that are lighter than `island`.

    It is framed tightly around the pixel nearest to its centre of mass, up to a radius of `limit`.
    """
    labels, _ = ndimage.label(weights := kernel.numpy(), np.ones((3, 3)))
    masses = np.bincount(labels.ravel(), weights.ravel())
    places = np.array((masses[labels] >= min(island + 1e-12, masses.max())).nonzero())
    kept = weights[tuple(places)] / weights[tuple(places)].sum()
    offsets = places - np.rint(places @ kept).astype(int)[:, None]
    radii = np.abs(offsets).max(1)
    result = np.zeros(2 * radii + 1, weights.dtype)
    result[tuple(offsets + radii[:, None])] = kept
    rows, columns = np.minimum(limit - radii, 0).tolist()
    cut = pad(torch.from_numpy(result), (columns, columns, rows, rows))
    return cut if not (rows or columns) else pruned(cut, 0, limit) if cut.any() else point()


def tents(places: Tensor, reach: int, width: float = 1.0) -> Tensor:
    """(…, 2·reach + 1, P): the weights of linear interpolation, for places (…, P)."""
    pixels = torch.arange(-reach, reach + 1, device=places.device)
    return (1 - (pixels[:, None] - places[..., None, :]).abs() / width).clamp_min(0)


def zoomed(kernel: Tensor, factor: float) -> Tensor:
    """The same blur in a picture `factor` times as large, by linear interpolation."""
    lines = (factor * (torch.arange(n) - n // 2).to(kernel) for n in kernel.shape)
    down, across = (tents(a, math.ceil(len(a) / 2 * factor), max(factor, 1)) for a in lines)
    result = down @ kernel @ across.T
    return result / result.sum()


def drawn(points: Tensor, reach: int, weights: Tensor | None = None) -> Tensor:
    """The kernels of trails (…, P, 2), whose points have equal weights unless told."""
    rows, columns = tents(points.clamp(-reach, reach).mT, reach).unbind(-3)
    return rows * (1 / points.shape[-2] if weights is None else weights[..., None, :]) @ columns.mT


def widened(kernel: Tensor) -> Tensor:
    """Smoothed by a Gaussian of 0.6 pixels."""
    smooth = ndimage.gaussian_filter(np.pad(kernel.numpy(), 2), 0.6)
    return thresholded(torch.from_numpy(smooth), 0.005)


def spread(kernel: Tensor) -> float:
    """The deviation in pixels along the direction in which the kernel is longest."""
    covariance = kernel.nonzero().T.to(kernel).cov(correction=0, aweights=kernel[kernel != 0])
    return math.sqrt(max(float(torch.linalg.eigvalsh(covariance)[-1]), 0))


def similarity(first: Tensor, second: Tensor) -> float:
    """The cosine between two kernels, at the shift where it is largest."""
    shape = [fft.next_fast_len(n, True) for n in np.add(first.shape, second.shape)]
    product = fft.rfft2(first.numpy(), shape) * fft.rfft2(second.numpy(), shape).conj()
    return float(fft.irfft2(product, shape).max()) / float(first.norm() * second.norm())


def span(kernel: Tensor) -> int:
    """The longer side of the box around the weights that are not faint."""
    return max(int(last - first) + 1 for first, last in _ends(kernel))


def boxed(kernels: Tensor, reach: int) -> Tensor:
    """Each in a square of this radius, with the middle of that box at the centre."""
    down, across = (
        tents(torch.arange(n, device=kernels.device) - (first + last) // 2, reach).to(kernels)
        for n, (first, last) in zip(kernels.shape[-2:], _ends(kernels), strict=True)
    )
    cut = down @ kernels @ across.mT + 1e-20
    return cut / cut.sum((-2, -1), keepdim=True)


def stacked(kernels: list[Tensor]) -> Tensor:
    """Each with zeros around it, up to the size of the largest."""
    height, width = (max(kernel.shape[axis] for kernel in kernels) for axis in (0, 1))
    margins = (((height - k.shape[0]) // 2, (width - k.shape[1]) // 2) for k in kernels)
    return torch.stack([pad(k, (u, u, v, v)) for k, (v, u) in zip(kernels, margins, strict=True)])


def _ends(kernels: Tensor) -> list[tuple[Tensor, Tensor]]:
    is_clear = (kernels >= 0.2 * typical_weight(kernels)).byte()
    lines = is_clear.amax(-1), is_clear.amax(-2)
    return [(a.argmax(-1, True), a.shape[-1] - 1 - a.flip(-1).argmax(-1, True)) for a in lines]
