"""How stored values relate to photons: from what the caller knows, and else from the noise."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invprob.photons.survey import Recording, Survey

# The order of the difference along each axis that leaves only noise, by the number of dimensions.
_ORDER = {1: 6, 2: 4, 3: 2}
_BINS = 24
# No bin counts for more than this many samples, so that the bright few decide the gain.
_FULL_BIN = 1000
# Data with no noise are taken to have this many photons at their brightest.
_MOST_PHOTONS = 1e7
# Noise that does not grow with the light is taken to grow by this share over the whole range.
_LEAST_GROWTH = 0.1


@dataclass(frozen=True)
class Camera:
    """The variance of a value y is (y − offset) / gain + (read_noise / gain)².

    Attributes:
        gain: Photons for each unit of y.
        offset: The value with no light. It is negative if a sky was subtracted.
        read_noise: In photons.
        floor: The even level that the object lies on, in units of y.
    """

    gain: float
    offset: float
    read_noise: float
    floor: float

    @property
    def floor_variance(self) -> float:
        """In photons squared."""
        return max(self.gain * (self.floor - self.offset) + self.read_noise**2, 0.0)


def calibrate(
    recording: Recording,
    survey: Survey,
    gain: float | None,
    read_noise: float | None,
    background: float | None,
) -> Camera:
    """The camera, with whatever is None measured by photon transfer: variance against mean."""
    samples = [recording.read(window) for window in survey.samples()]
    cells = np.sort(survey.means[~np.isnan(survey.means)])
    darkest = float(cells[0])
    span = max(max(float(np.nanmax(sample)) for sample in samples) - darkest, 1e-30)
    levels, squares = np.concatenate([_levels_and_squares(sample) for sample in samples], 1)
    slope, at_darkest = _noise_line(levels - darkest, squares, span, gain and 1 / gain)
    # The level at which the noise would vanish.
    zero = darkest - at_darkest / slope
    is_whole = all(np.nanmax(sample % 1) == 0 for sample in samples) and survey.least >= 0
    if gain is None and is_whole and _counts_photons(levels, squares):
        slope, zero = 1.0, 0.0
    error = math.sqrt(slope * max(darkest - zero, slope / survey.cell_size) / survey.cell_size)
    floor = _floor(cells, error, max(zero, background or 0.0), background or 0.0)
    if read_noise is not None:
        # The caller's read noise is a least variance. A subtracted sky may have left more.
        unlit = floor if background is None else min(background, floor)
        zero = min(zero, unlit - slope * read_noise**2)
        return Camera(1 / slope, zero + slope * read_noise**2, read_noise, floor)
    offset = 0.0 if zero == 0 else floor if background is None else max(background, zero)
    return Camera(1 / slope, offset, math.sqrt(max(offset - zero, 0) / slope), floor)


def _levels_and_squares(values: NDArray[Any]) -> NDArray[Any]:
    """(2, N): the light at each place, and the square of the finest detail, which is noise."""
    from scipy.ndimage import correlate1d
    from scipy.special import binom

    level = detail = values
    for axis, side in enumerate(values.shape):
        if (order := min(_ORDER[values.ndim], side - 1 - (side - 1) % 2)) == 0:
            continue
        taps = binom(order, np.arange(order + 1))
        signed = taps * (-1) ** np.arange(order + 1) / np.linalg.norm(taps)
        detail = correlate1d(detail, signed, axis, mode="constant", cval=np.nan)
        level = correlate1d(level, taps / taps.sum(), axis, mode="constant", cval=np.nan)
    # Padding and empty darkness have no noise at all, and say nothing about it.
    is_noisy = np.abs(detail) > 1e-12 * np.abs(level)
    return np.stack([level[is_noisy], detail[is_noisy] ** 2])


def _binned(levels: NDArray[Any], squares: NDArray[Any]) -> NDArray[Any]:
    """(3, bins): the mean level, the variance and the weight of each band of brightness."""
    roots = np.sqrt(levels - levels.min())
    bins = (roots * (_BINS / max(roots.max(), 1e-30))).astype(int)
    found = []
    for members in (bins == index for index in np.unique(bins)):
        own = squares[members]
        # Hot pixels and cosmic rays would swamp a plain mean.
        own = own[own <= 12 * np.quantile(own, 0.9)]
        found.append((levels[members].mean(), own.mean(), min(len(own), _FULL_BIN)))
    return np.transpose(found)


def _noise_line(
    levels: NDArray[Any], squares: NDArray[Any], span: float, slope: float | None
) -> tuple[float, float]:
    """The slope, unless it is given, and the intercept of variance = slope·level + intercept."""
    if not len(levels):
        return slope or span / _MOST_PHOTONS, 0.0
    level, variance, count = _binned(levels, squares)
    fitted, rise, intercept = variance, slope or 0.0, 0.0
    for _ in range(8):
        # The error of a variance is in proportion to it. A bin far above the line holds detail.
        weights = count / fitted**2 / np.maximum(variance / fitted / 1.5, 1) ** 2
        middle, typical = (np.average(column, weights=weights) for column in (level, variance))
        if slope is None:
            spread = weights @ (level - middle) ** 2
            rise = weights @ ((level - middle) * variance) / spread if spread > 0 else 0.0
            rise = max(rise, _LEAST_GROWTH * typical / span, span / _MOST_PHOTONS)
        intercept = typical - rise * middle
        fitted = np.maximum(rise * level + intercept, variance / 4)
    return float(rise), max(float(intercept), 0.0)


def _counts_photons(levels: NDArray[Any], squares: NDArray[Any]) -> bool:
    """Whether the variance equals the mean, in the darker values and in the brighter ones."""
    if not len(levels):
        return True
    is_bright = levels > levels @ levels / levels.sum()
    halves = (half for half in (is_bright, ~is_bright) if half.any())
    return all(
        abs(math.log(squares[half].sum() / levels[half].sum())) < 0.1 + 5 / math.sqrt(half.sum())
        for half in halves
    )


def _floor(cells: NDArray[Any], error: float, least: float, expected: float) -> float:
    """The level of the sky or the camera's offset, if much of the image lies flat at it.

    Holding the object above that level, and not merely above zero, is what keeps dark rings from
    forming around stars. In an image with no empty part, the floor sinks to `least`. `cells` are
    sorted means with a noise of `error`, and `expected` is the background that the caller gave.
    """
    dark = float(cells[len(cells) // 200])
    for _ in range(6):
        dark = float(cells[: np.searchsorted(cells, dark + 1.5 * error, "right")].mean())
    unevenness = max(float(cells[len(cells) // 4]) - dark - error / 2, 0.0)
    # Too much was subtracted from data that lie clearly below what is expected.
    lowest = least if dark > expected - error else dark
    return max(dark - 3 * unevenness, lowest)
