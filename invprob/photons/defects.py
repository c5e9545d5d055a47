"""Finding the values that are not light: clipped peaks, padding, hot pixels and cosmic rays."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

# A spike is this many times sharper than the PSF allows, and so many deviations beyond that.
_SHARPER, _DEVIATIONS = 1.5, 6.0


def clipping_level(values: Tensor) -> float:
    """The top of a converter's range, 2ⁿ − 1, if the values pile up there; otherwise infinity."""
    planes = values.reshape(1, -1) if values.ndim < 3 else values
    top = max(float(plane.float().nan_to_num(0, 0, 0).max()) for plane in planes)
    if top + 1 not in (2**8, 2**10, 2**12, 2**14, 2**16):
        return math.inf
    at_top, just_below = (
        sum(int((plane.float() == level).count_nonzero()) for plane in planes)
        for level in (top, top - 1)
    )
    return top if at_top > 3 * (just_below + 1) else math.inf


def is_padded(values: Tensor) -> bool:
    """Whether zeros are the padding that alignment leaves, far below the darkest real value."""
    steps = tuple(slice(None, None, side // 128 + 1) for side in values.shape[:-1])
    rows = values[steps].cpu().numpy().astype(np.float32)
    is_zero = rows == 0
    is_real = ~is_zero & np.isfinite(rows)
    if not is_zero.any() or not (pairs := is_real[..., 1:] & is_real[..., :-1]).any():
        return False
    noise = np.median(np.abs(np.diff(rows)[pairs]))
    return bool(0 < 8 * noise < np.quantile(rows[is_real], 0.01))


def sharpness(psf: NDArray[Any]) -> list[float]:
    """Along each axis, the most that a blurred value can exceed the mean of its two neighbours."""
    wide = np.pad(psf, 1)
    core = wide > wide.max() / 10
    means = ((np.roll(wide, 1, a) + np.roll(wide, -1, a)) / 2 for a in range(psf.ndim))
    return [float((wide[core] / mean[core].clip(1e-6 * wide.max())).max()) for mean in means]


def spikes(photons: NDArray[Any], floor: float, ratios: list[float]) -> NDArray[np.bool_]:
    """Where a value stands further above its neighbours than `sharpness` and the noise allow.

    `photons` are above a floor of variance `floor`, and NaN where they are unknown.
    """
    found = np.zeros(photons.shape, bool)
    for axis, ratio in enumerate(ratios):
        line, factor = np.moveaxis(photons, axis, 0), _SHARPER * ratio
        around = ((line[2:] + line[:-2]) / 2).clip(0) + 1
        variance = (factor * around + floor) + factor**2 * (around + floor) / 2
        bound = factor * around + _DEVIATIONS * np.sqrt(variance)
        np.moveaxis(found, axis, 0)[1:-1] |= line[1:-1] > bound
    return found
