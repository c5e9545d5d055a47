"""The settings of BM3D's two stages, and the tables that both implementations use."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

BLOCK = 8
LARGEST_GROUP = 32
# A match is sorted by one integer: its distance's leading bits, then its displacement's code.
CODE_MASK = 2**11 - 1
# Images are scaled into [−1, 1] and surrounded with this, so no block beyond the edge matches.
OUTSIDE = 1e4
LARGEST_DISTANCE = 1e6

_Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Stage:
    """Hard thresholding of wavelet coefficients, or Wiener filtering of cosine ones.

    Blocks within `radius` of each reference block (one in `step` pixels) join its group, up to
    `group` of them, if their mean squared difference is below `tolerance`·σ², or below `least` for
    an image scaled into [−1, 1]. `strength`·σ is the threshold, or the noise that the Wiener filter
    assumes. `taper` is the Kaiser window's β.
    """

    wiener: bool
    step: int
    radius: int
    group: int
    tolerance: float
    strength: float
    taper: float
    least: float = 0.0

    def positions(self, length: int) -> NDArray[np.int64]:
        last = length - BLOCK
        return np.append(np.arange(0, last, self.step, dtype=np.int64), last)

    @cached_property
    def displacements(self) -> NDArray[np.int64]:
        """(dy, dx) for each code. Nearer ones come first, so they win ties; code 0 is (0, 0)."""
        span = np.arange(-self.radius, self.radius + 1, dtype=np.int64)
        pairs = np.stack(np.meshgrid(span, span, indexing="ij"), -1).reshape(-1, 2)
        return pairs[np.argsort(np.square(pairs).sum(1), kind="stable")]

    @cached_property
    def codes(self) -> NDArray[np.int32]:
        """The code of each displacement, at [dy + radius, dx + radius]."""
        table = np.empty((2 * self.radius + 1,) * 2, np.int32)
        table[tuple(self.displacements.T + self.radius)] = np.arange(table.size)
        return table

    @cached_property
    def window(self) -> _Floats:
        return np.kaiser(BLOCK, self.taper)

    @cached_property
    def analysis(self) -> _Floats:
        return _cosines() if self.wiener else _spline_wavelets()

    @cached_property
    def synthesis(self) -> _Floats:
        """The inverse of `analysis`, with the window applied to its result."""
        return self.window[:, None] * np.linalg.inv(self.analysis)


PROFILES = {
    "normal": (Stage(False, 3, 19, 16, 16, 2.75, 2), Stage(True, 3, 19, 32, 3, 0.92, 2, 0.02)),
    "fast": (Stage(False, 5, 11, 16, 16, 2.75, 2), Stage(True, 4, 11, 16, 3, 0.92, 2, 0.02)),
}


def _cosines() -> _Floats:
    index = np.arange(BLOCK)
    return _unit_rows(np.cos(math.pi / BLOCK * np.outer(index, index + 0.5)))


def _spline_wavelets() -> _Floats:
    """The full periodic decomposition by the biorthogonal 1.5 wavelet."""
    smoothing = np.array([3, -3, -22, 22, 128, 128, 22, -22, -3, 3], np.float64)
    coarse = np.eye(BLOCK)
    details: list[_Floats] = []
    while len(coarse) > 1:
        details.insert(0, coarse[0::2] - coarse[1::2])
        taps = [tap * np.roll(coarse, 4 - k, 0)[0::2] for k, tap in enumerate(smoothing)]
        coarse = np.sum(taps, 0)
    return _unit_rows(np.concatenate([coarse, *details]))


def _unit_rows(matrix: _Floats) -> _Floats:
    scaled: _Floats = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    return scaled
