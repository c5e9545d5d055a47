"""`warp.Interpolation` in Numba, which keeps no weights."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invprob.support.jit import kernel


@kernel(inline="always")
def _taps(place: Any, side: int, real: Any) -> tuple[Any, Any]:
    place = min(max(place, real(-1)), real(side))
    below, half, more = np.floor(place), real(0.5), real(1.5)
    t, k = place - below, int(below)
    u, last = real(1) - t, side - 1
    pixels = max(min(k - 1, last), 0), max(min(k, last), 0), min(k + 1, last), min(k + 2, last)
    both = t * u
    return pixels, (
        -half * both * u,
        u + both - both * more * t,
        t + both - both * more * u,
        -half * both * t,
    )


@kernel()
def interpolate(x: NDArray[Any], y: NDArray[Any], places: NDArray[Any], is_forward: bool) -> None:
    """Add to y (C, N) from x (C, H, W), or the transpose."""
    real = x.dtype.type
    for n in range(len(places)):
        rows, down = _taps(places[n, 0], x.shape[1], real)
        (a, b, c, d), (p, q, r, s) = _taps(places[n, 1], x.shape[2], real)
        j, k, m, o = np.uint64(a), np.uint64(b), np.uint64(c), np.uint64(d)
        for channel in range(len(x)):
            value = y[channel, n]
            for tap in range(4):
                i = np.uint64(rows[tap])
                if is_forward:
                    line = p * x[channel, i, j] + q * x[channel, i, k]
                    value += down[tap] * (line + r * x[channel, i, m] + s * x[channel, i, o])
                else:
                    share = down[tap] * value
                    x[channel, i, j] += p * share
                    x[channel, i, k] += q * share
                    x[channel, i, m] += r * share
                    x[channel, i, o] += s * share
            if is_forward:
                y[channel, n] = value
