"""Photon transfer: how the variance of an image's noise grows with its brightness."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The order of the difference along each axis that leaves only noise, by the number of dimensions.
_ORDER = {1: 6, 2: 4, 3: 2}
_BINS = 24
# No bin counts for more than this many samples, so that the bright few decide the gain.
_FULL_BIN = 1000
# Data with no noise are taken to have this many photons at their brightest.
_MOST_PHOTONS = 1e7
# Noise that does not grow with the light is taken to grow by this share over the whole range.
_LEAST_GROWTH = 0.1
# Noise that is this many times stronger at middle frequencies than at the highest was smoothed.
_SMOOTHED = 1.5
# A point within this side is left out if its own detail may have so many times the usual variance.
# That did best on simulated stars of widths from 2 to 3.5 pixels.
_WIDEST_POINT, _MOST_LEAK = 9, 8


def levels_and_squares(values: NDArray[Any], psf: NDArray[Any] | None = None) -> NDArray[Any]:
    """(2, N): the light at each place, and the square of the finest detail, which is noise."""
    level, detail = _filtered(values, 1, is_detail=False), _filtered(values, 1)
    # Padding and empty darkness have no noise at all, and say nothing about it.
    is_noisy = np.abs(detail) > 1e-12 * np.abs(level)
    if psf is not None and is_noisy.any():
        # The median of a χ² with one degree of freedom is 0.455.
        usual = np.median(detail[is_noisy] ** 2) / 0.455
        is_noisy &= _detail_of_points(level, psf) < _MOST_LEAK * usual
    return np.stack([level[is_noisy], detail[is_noisy] ** 2])


def _detail_of_points(level: NDArray[Any], psf: NDArray[Any]) -> NDArray[Any]:
    """A bound on the square of the finest detail that narrow stars or beads have of their own."""
    from scipy.ndimage import grey_dilation, white_tophat

    wide = np.pad(psf, _ORDER[psf.ndim])
    share = np.nanmax(np.abs(_filtered(wide, 1))) / np.nanmax(_filtered(wide, 1, is_detail=False))
    heights = white_tophat(np.nan_to_num(level, nan=np.nanmedian(level)), _WIDEST_POINT)
    return np.asarray((share * grey_dilation(heights, 3)) ** 2)


def hidden_noise(values: NDArray[Any], psf: NDArray[Any]) -> float:
    """How many times the finest detail understates the noise's variance: 1 for white noise.

    Aligning or resampling an image smooths its noise. Coarser detail then tells more, once the
    scene's share of it is taken off. That share follows from still coarser detail and the PSF.
    """
    details = [_filtered(values, stride) ** 2 for stride in (1, 2, 4)]
    if np.count_nonzero(is_inside := ~np.isnan(sum(details))) < _FULL_BIN:
        return 1.0
    fine, middle, coarse = (detail[is_inside].mean() for detail in details)
    wide = np.pad(psf, 4 * _ORDER[psf.ndim])
    passed = [np.nansum(_filtered(wide, stride) ** 2) for stride in (2, 4)]
    # Twice the share, as an error here would smooth every sharp image.
    ratio = (middle - 2 * coarse * passed[0] / passed[1]) / fine if fine > 0 else 1.0
    # Smoothing falls with the square of the frequency, so the noise is stronger still at low ones.
    return float(ratio) ** 1.6 if ratio > _SMOOTHED else 1.0


def _filtered(values: NDArray[Any], stride: int, is_detail: bool = True) -> NDArray[Any]:
    """Differences of unit norm along each axis, or the mean that sets their variance."""
    from scipy.ndimage import correlate1d
    from scipy.special import binom

    for axis, side in enumerate(values.shape):
        order = min(_ORDER[values.ndim], (side - 1) // 2 * 2)
        taps, weights = binom(order, np.arange(order + 1)), np.zeros(order * stride + 1)
        signed = taps * (-1) ** np.arange(order + 1) / np.linalg.norm(taps)
        weights[::stride] = signed if is_detail else signed**2
        # It is NaN near the rim.
        values = correlate1d(values, weights, axis, mode="constant", cval=np.nan)
    return values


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


def noise_line(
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


def line_misfit(
    levels: NDArray[Any], squares: NDArray[Any], span: float, slope: float | None
) -> float:
    """The mean distance of the variances from `noise_line`, as a logarithm."""
    if not len(levels):
        return 0.0
    rise, intercept = noise_line(levels, squares, span, slope)
    level, variance, count = _binned(levels, squares)
    fitted = np.maximum(rise * level + intercept, variance.min() / 4)
    return float(np.average(np.abs(np.log(variance / fitted)), weights=count))


def counts_photons(levels: NDArray[Any], squares: NDArray[Any]) -> bool:
    """Whether the variance equals the mean, in the darker values and in the brighter ones."""
    if not len(levels):
        return True
    is_bright = levels > levels @ levels / levels.sum()
    halves = (half for half in (is_bright, ~is_bright) if half.any())
    return all(
        abs(math.log(squares[half].sum() / levels[half].sum())) < 0.1 + 5 / math.sqrt(half.sum())
        for half in halves
    )
