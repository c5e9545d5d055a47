"""The inner loops of the search, compiled: on its small arrays, a call costs as much as a pass."""

import numpy as np
from numpy.typing import NDArray

from invprob.support.jit import kernel

Planes = NDArray[np.float32]

_STEPS = 15
# A cartoon has less contrast than the scene, so a kernel's weights may add up to a little over 1.
_MAX_MASS = 1.1


@kernel()
def shrink_slopes(cartoon: Planes, dual: Planes, keep: float, cut: float, pull: Planes) -> None:
    """One ADMM step on the periodic slopes g = ∇cartoon + keep·dual.

    `dual` (N, 2, h, w) becomes the part g·min(1, cut/|g|²) that shrinking removes, and `pull`
    (N, h, w) becomes ∇ᵀ(g − 2·dual).
    """
    count, height, width = cartoon.shape
    kept, least = np.float32(keep), np.float32(cut)
    across, down = np.empty(width + 1, np.float32), np.empty((height, width), np.float32)
    line = np.empty(width + 1, np.float32)
    for n in range(count):
        for i in range(height):
            below, u, v = cartoon[n, (i + 1) % height], dual[n, 0, i], dual[n, 1, i]
            row, out, vertical = cartoon[n, i], pull[n, i], down[i]
            for j in range(width):
                line[j] = row[j]
            line[width] = row[0]
            for j in range(width):
                a, d = line[j + 1] - line[j] + kept * u[j], below[j] - line[j] + kept * v[j]
                share = least / max(a * a + d * d, least)
                u[j], v[j] = a * share, d * share
                rest = np.float32(1) - share - share
                across[j + 1], vertical[j] = a * rest, d * rest
            across[0] = across[width]
            for j in range(width):
                out[j] = across[j] - across[j + 1] - vertical[j]
        for i in range(height):
            out, above = pull[n, i], down[i - 1]
            for j in range(width):
                out[j] += above[j]


@kernel()
def solve_spectrum(
    pull: Planes, data: Planes, gain: Planes, laplacian: Planes, weight: float
) -> None:
    """pull ← (data + weight·pull) / (gain + weight·laplacian), for complex values as pairs.

    `gain` has one row for all the items, or one for each.
    """
    coupling = np.float32(weight)
    for n in range(len(pull)):
        out, given, own = pull[n], data[n], gain[n % len(gain)]
        for j in range(len(own)):
            inverse = np.float32(1) / (own[j] + coupling * laplacian[j])
            out[2 * j] = (given[2 * j] + coupling * out[2 * j]) * inverse
            out[2 * j + 1] = (given[2 * j + 1] + coupling * out[2 * j + 1]) * inverse


@kernel()
def descend(start: Planes, taps: Planes, slope: Planes, ridge: float, step: float) -> Planes:
    """FISTA over k ≥ 0 on ½·dᵀ(taps ∗ d) − slopeᵀd + ½·ridge·‖k‖², where d = k − start."""
    height, width = start.shape
    fitted, previous, ahead = start.copy(), start.copy(), start.copy()
    at_start = _convolved(start, taps)
    for count in range(_STEPS):
        curved = _convolved(ahead, taps) if count else at_start
        fitted, previous = previous, fitted
        mass, used = 0.0, 0
        for i in range(height):
            for j in range(width):
                pull = slope[i, j] + at_start[i, j] - curved[i, j] - ridge * ahead[i, j]
                fitted[i, j] = max(ahead[i, j] + step * pull, 0.0)
                mass += fitted[i, j]
                used += fitted[i, j] > 0
        excess = max(mass - _MAX_MASS, 0.0) / max(used, 1)
        for i in range(height):
            for j in range(width):
                fitted[i, j] = max(fitted[i, j] - excess, 0.0)
                ahead[i, j] = fitted[i, j] + count / (count + 3) * (fitted[i, j] - previous[i, j])
    return fitted


@kernel()
def _convolved(plane: Planes, taps: Planes) -> Planes:
    """`plane`, which is mostly zeros, convolved with `taps` of twice its size, in wider rows."""
    height, width = plane.shape
    # Laid out with the row length of `taps`, a whole window is one contiguous run.
    stride, flat = taps.shape[1], taps.ravel()
    sums = np.zeros(height * stride, np.float32)
    length = (height - 1) * stride + width
    for i in range(height):
        for j in range(width):
            weight = plane[i, j]
            if weight != 0:
                window = flat[(height - 1 - i) * stride + width - 1 - j :]
                for k in range(length):
                    sums[k] += weight * window[k]
    return sums.reshape((height, stride))
