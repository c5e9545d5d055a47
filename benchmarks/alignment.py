"""PSNR for a result that may be shifted or slightly warped, as one found with no kernel is."""

import itertools

import numpy as np
from scipy import signal

from invprob.io.picture import Array

_BLOCK, _MARGIN = 128, 25
_LUMA = np.array([65.481, 128.553, 24.966]) / 255


def local_psnr(result: Array, truth: Array) -> float:
    """Of BT.601 luma, for 8-bit RGB. Each block is moved by up to 24 pixels, in quarters."""
    result, truth = result @ _LUMA, truth @ _LUMA
    starts = (
        np.linspace(_MARGIN, side - _MARGIN - _BLOCK, side // _BLOCK).astype(int)
        for side in truth.shape
    )
    side = _BLOCK + 2 * _MARGIN
    errors = [
        _least_error(
            result[top - _MARGIN :, left - _MARGIN :][:side, :side],
            truth[top:, left:][:_BLOCK, :_BLOCK],
        )
        for top, left in itertools.product(*starts)
    ]
    return float(10 * np.log10(255**2 / max(float(np.mean(errors)), 1e-6)))


def _least_error(area: Array, block: Array) -> float:
    costs = signal.correlate(area**2, np.ones_like(block), "valid", "fft")
    costs = (costs - 2 * signal.correlate(area, block, "valid", "fft"))[1:-1, 1:-1]
    top, left = np.unravel_index(costs.argmin(), costs.shape)
    around = area[top:, left:][: _BLOCK + 2, : _BLOCK + 2]
    # Each row interpolates linearly at one pixel's shifted place.
    distances = np.arange(1, _BLOCK + 1)[:, None] - np.arange(_BLOCK + 2)
    shifts = [(1 - np.abs(distances + quarters / 4)).clip(0) for quarters in range(-2, 3)]
    lowered = [down @ around for down in shifts]
    return min(float(np.mean((a @ across.T - block) ** 2)) for a in lowered for across in shifts)
