"""Finding the axis of rotation, from the fact that a line is the same from either end."""

import math

import numpy as np
from scipy.fft import fft, irfft, next_fast_len, rfft
from scipy.ndimage import gaussian_filter1d, shift
from scipy.signal import fftconvolve

from invprob.tomography.sinograms import extensions
from invprob.tomography.stacks import Values

# Opposite rays are compared if so many of the rays have one, and over at least so much of the
# detector.
_LEAST_PAIRED, _LEAST_OVERLAP = 0.05, 0.04
_MOST_VIEWS = 360
# Over fewer radians, a shifted axis looks like a shifted object, to this share of the detector.
_NARROW, _DOUBT = 1.3, 0.02
# Views are smoothed over so many cells, against noise.
_SMOOTHING = 1.5
_STEPS_IN_A_CELL, _MARGIN = 20, 0.2


def find_centre(sinograms: Values, degrees: Values, source_distance: float | None) -> float:
    """The cell on which the axis falls, for sinograms (rows, angles, columns)."""
    sinograms = sinograms.astype(float) / (abs(sinograms).max() or 1)
    middle = float(sinograms.shape[-1] - 1) / 2
    if not np.ptp(sinograms, -1).any():
        return middle
    sinograms, radians, step = _in_order(sinograms, degrees)
    if _opposites(sinograms[:1], radians, step, middle, source_distance)[1].mean() > _LEAST_PAIRED:
        centre = middle
        for _ in range(1 if source_distance is None else 4):
            centre = _by_opposite_rays(sinograms, radians, step, centre, source_distance)
        return centre
    if source_distance is None and radians[-1] + 1.5 * step > math.pi and len(radians) > 8:
        return _by_the_seam(sinograms, radians, step)
    centre = _by_the_centre_of_mass(sinograms, radians)
    is_in_doubt = radians[-1] < _NARROW and abs(centre - middle) < _DOUBT * sinograms.shape[-1]
    return middle if is_in_doubt else centre


def turns_the_other_way(sinograms: Values, degrees: Values, source_distance: float) -> bool:
    """Whether a fan's opposite rays agree clearly better if its angles are negated."""

    def misfit(degrees: Values) -> float:
        centre = find_centre(sinograms, degrees, source_distance)
        smooth, radians, step = _in_order(gaussian_filter1d(sinograms, _SMOOTHING), degrees)
        opposite, known = _opposites(smooth, radians, step, centre, source_distance)
        columns = np.arange(smooth.shape[2])
        mirrored = shift((opposite * known)[..., ::-1], (0, 0, 2 * centre - columns[-1]), order=1)
        is_seen = (
            shift(known[:, ::-1].astype(float), (0, 2 * centre - columns[-1]), order=1) > 0.999
        )
        differences = (smooth[:, :: _stride(radians)] - mirrored)[:, is_seen]
        return float(np.square(differences).mean()) if is_seen.mean() > _LEAST_PAIRED else math.nan

    return misfit(-degrees) < 0.85 * misfit(degrees)


def _in_order(sinograms: Values, degrees: Values) -> tuple[Values, Values, float]:
    """The views by their angle, those angles in radians from the first, and their mean step."""
    places, first = np.unique(np.round(degrees - degrees.min(), 6) % 360, return_index=True)
    # Begin after the widest gap, so that a scan that passes 0° stays in one piece.
    start = int(np.argmax(np.diff(places, prepend=places[-1] - 360)))
    radians = np.radians(np.roll(places - places[start], -start) % 360)
    return sinograms[:, np.roll(first, -start)], radians, radians[-1] / max(len(radians) - 1, 1)


def _between_views(sinograms: Values, radians: Values, at: Values) -> Values:
    """Linear interpolation at the angles `at`, which are (views, 1) or (views, columns)."""
    place = np.interp(at, radians, np.arange(len(radians)))
    below, columns = np.minimum(place.astype(int), len(radians) - 2), np.arange(sinograms.shape[-1])
    low, high = sinograms[:, below, columns], sinograms[:, below + 1, columns]
    found: Values = low + (place - below) * (high - low)
    return found


def _opposites(
    sinograms: Values, radians: Values, step: float, centre: float, source: float | None
) -> tuple[Values, Values]:
    """For some of the views, what each cell holds when it sees one of that view's lines backwards.

    Also whether the scan has that ray.
    """
    in_fan = np.arctan((np.arange(sinograms.shape[-1]) - centre) / (source or math.inf))
    at = (radians[:: _stride(radians), None] + math.pi + 2 * in_fan) % (2 * math.pi)
    if radians[-1] + 1.5 * step > 2 * math.pi:
        radians = np.append(radians, 2 * math.pi)
        sinograms = np.concatenate([sinograms, sinograms[:, :1]], 1)
    return _between_views(sinograms, radians, at), (at < radians[-1] - 1e-6) & (at > 1e-6)


def _stride(radians: Values) -> int:
    return -(-len(radians) // _MOST_VIEWS)


def _by_opposite_rays(
    sinograms: Values, radians: Values, step: float, centre: float, source: float | None
) -> float:
    """The least squared difference, over the variance, where the two overlap.

    Cell k is the opposite of cell 2·centre − k, so convolutions give every centre at once.
    """
    smooth = gaussian_filter1d(sinograms, _SMOOTHING, mode="nearest")
    opposite, known = _opposites(smooth, radians, step, centre, source)
    own, known = (
        smooth[:, :: _stride(radians)],
        np.broadcast_to(known, opposite.shape).astype(float),
    )
    ones, opposite = np.ones(own.shape), opposite * known

    def total(a: Values, b: Values) -> Values:
        summed: Values = fftconvolve(a, b, axes=-1).sum((0, 1))
        return summed

    pairs, sums = total(ones, known), total(own, known) + total(ones, opposite)
    squares = total(own**2, known) + total(ones, opposite**2)
    variance = squares - sums**2 / np.maximum(2 * pairs, 1)
    usable = (pairs > _LEAST_OVERLAP * pairs.max()) & (variance > 1e-4 * variance.max())
    cost = np.where(usable, (squares - 2 * total(own, opposite)) / np.maximum(variance, 1e-30), 2)
    best = int(np.clip(cost.argmin(), 1, len(cost) - 2))
    left, least, right = cost[best - 1 : best + 2]
    return float(best + (left - right) / max(2 * (left + right - 2 * least), 1e-30)) / 2


def _by_the_seam(sinograms: Values, radians: Values, step: float) -> float:
    """Half a turn and its mirror image make a whole one, with a seam unless the centre is right.

    An object of radius R has no energy at more than 2πRf cycles a turn, for f cycles a cell, and a
    seam has (Vo et al., 2014). The part of that energy that depends on the centre is a correlation.
    """
    count, columns = round(math.pi / step), sinograms.shape[-1]
    even = _between_views(sinograms, radians, np.arange(count)[:, None] * math.pi / count)
    # Slopes do not step at the ends of the detector, whatever lies beyond them.
    length = 2 * next_fast_len(columns)
    spectrum = fft(rfft(np.diff(even), length), 2 * count, 1)
    turns = np.fft.fftfreq(2 * count, 1 / (2 * count))[:, None]
    frequency = np.fft.rfftfreq(length)
    radius = columns * (1.5 if any(extensions(sinograms)) else 0.5)
    is_seam = abs(turns) > 2 * math.pi * frequency * radius + 2
    mirrored = np.roll(spectrum[:, ::-1], 1, 1)
    products = (is_seam * (-1) ** turns * spectrum * mirrored).sum((0, 1))
    products *= np.exp(-((2 * math.pi * _SMOOTHING * frequency) ** 2))
    fine = _STEPS_IN_A_CELL // 2
    # Half a turn is of no use unless the axis lies well within the detector.
    first, last = (round(share * 2 * columns * fine) for share in (_MARGIN, 1 - _MARGIN))
    agreement = irfft(products, length * fine)[first:last]
    return float((first + agreement.argmax()) / fine + 1) / 2


def _by_the_centre_of_mass(sinograms: Values, radians: Values) -> float:
    """It swings about the axis as a sinusoid, if the whole object is in view."""
    views = sinograms.sum(0)
    views = (views - np.minimum(views[:, :2].mean(), views[:, -2:].mean())) * (views.sum() > 0)
    columns = np.arange(views.shape[1])
    if len(radians) < 3 or not (views.sum(1) > 0).all():
        return float(columns.mean())
    waves = np.stack([np.ones_like(radians), np.cos(radians), np.sin(radians)], 1)
    return float(np.linalg.lstsq(waves, views @ columns / views.sum(1))[0][0].clip(0, columns[-1]))


def guess_turn(sinograms: Values) -> float:
    """360 if the last view is like the first, and 180 if it is more like its mirror image."""
    first, last = gaussian_filter1d(
        sinograms.swapaxes(0, 1)[[0, -1]].astype(float), 3, order=1, mode="nearest"
    )
    mirrored = fftconvolve(first, -last, axes=-1).sum(0).max()
    energy = (first**2).sum() + (last**2).sum()
    return 360.0 if energy - 2 * (first * last).sum() < (energy - 2 * mirrored) / 2 else 180.0
