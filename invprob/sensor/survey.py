"""A coarse look at a whole image, however large: where it is bright, and how dark it gets."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from invprob.support.windows import Window, window_at

# The side of a cell, by the number of dimensions.
_CELL = {1: 24, 2: 12, 3: 6}
_SAMPLE_VALUES, _SAMPLES = 2**17, 6


class Survey:
    """The mean of each small cell of `values`; NaN for a cell that is mostly not `known`."""

    def __init__(self, values: Tensor, known: Tensor | None) -> None:
        self._values, self._known = values, known
        self._shape = shape = tuple(values.shape)
        self._cell = [max(min(_CELL[len(shape)], side // 2), 1) for side in shape]
        self.cell_size = math.prod(self._cell)
        counts = [side // cell for side, cell in zip(shape, self._cell, strict=True)]
        means, least = np.empty(counts), math.inf
        rest = [slice(n * cell) for n, cell in zip(counts[1:], self._cell[1:], strict=True)]
        rows = max(2**20 // (self._cell[0] * math.prod(shape[1:])), 1)
        total = number = 0.0
        for row in range(0, counts[0], rows):
            stop = min(row + rows, counts[0])
            slab = self.read((slice(row * self._cell[0], stop * self._cell[0]), *rest))
            is_known = ~np.isnan(slab)
            least = min(least, float(slab.min(initial=math.inf, where=is_known)))
            sums, seen = self._sums(np.where(is_known, slab, 0)), self._sums(is_known)
            means[row:stop] = np.where(2 * seen > seen.max(), sums / seen.clip(1), np.nan)
            total, number = total + sums.sum(), number + seen.sum()
        self.means, self.least = means, least
        self.mean = float(total / number) if number else math.nan

    def read(self, window: Window) -> NDArray[np.float64]:
        """A copy of the window, with NaN wherever a value is not known."""
        values = self._values[window].cpu().numpy().astype(np.float64)
        if self._known is not None:
            values[~self._known[window].cpu().numpy()] = np.nan
        return values

    def _sums(self, slab: NDArray[Any]) -> NDArray[Any]:
        for axis, cell in enumerate(self._cell):
            slab = slab.reshape(*slab.shape[:axis], -1, cell, *slab.shape[axis + 1 :]).sum(axis + 1)
        return slab

    def richest(self, sides: tuple[int, ...]) -> Window:
        """The window of these sides with the most light above the image's typical level."""
        from scipy.ndimage import uniform_filter

        excess = np.nan_to_num(self.means - np.nanmedian(self.means)).clip(0)
        size = [max(side // cell, 1) for side, cell in zip(sides, self._cell, strict=True)]
        # The second pass favours light in the middle of the window.
        light = uniform_filter(uniform_filter(np.sqrt(excess), size, mode="constant"), size)
        centre = np.unravel_index(light.argmax(), light.shape)
        return self._around([(i + 0.5) * c for i, c in zip(centre, self._cell, strict=True)], sides)

    def samples(self) -> list[Window]:
        """A few windows that between them cover the image's range of brightness."""
        if math.prod(self._shape) <= _SAMPLES * _SAMPLE_VALUES:
            return [tuple(slice(None) for _ in self._shape)]
        sides = sides_within(self._shape, _SAMPLE_VALUES, [1] * len(self._shape))
        order = np.argsort(self.means, axis=None)[: np.count_nonzero(~np.isnan(self.means))]
        picked = order[np.linspace(0, len(order) - 1, _SAMPLES).astype(int)]
        places = np.transpose(np.unravel_index(picked, self.means.shape))
        return [self._around(list((place + 0.5) * self._cell), sides) for place in places]

    def _around(self, centre: list[Any], sides: tuple[int, ...]) -> Window:
        return window_at(np.subtract(centre, np.divide(sides, 2)).tolist(), sides, self._shape)


def sides_within(shape: tuple[int, ...], values: int, least: list[int]) -> tuple[int, ...]:
    """The sides of a window of at most so many values, in proportion to `least` and no smaller."""
    sides = list(shape)
    while math.prod(sides) > values:
        axis = max(range(len(sides)), key=lambda axis: sides[axis] / least[axis])
        if sides[axis] <= least[axis]:
            break
        sides[axis] = max(min(int(0.97 * sides[axis]), sides[axis] - 1), least[axis])
    return tuple(sides)
