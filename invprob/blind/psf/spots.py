"""Finding bright spots in a picture or stack, with the centre and width of each."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invprob.support.statistics import robust_sigma

Floats: TypeAlias = NDArray[np.float64]

FWHM_PER_DEVIATION = math.sqrt(8 * math.log(2))
# In deviations of the filtered noise. Noise alone does not reach it in a billion values.
_DETECTED = 6.5
# The brightest spots that set the filter's width, and the most that are measured.
_FIRST_SPOTS, _MOST_SPOTS = 30, 1500
# A hot pixel or cosmic ray is narrower than this deviation, and no usable PSF is wider.
_NARROWEST, _WIDEST = 0.45, 16.0
_MOMENT_STEPS = 40


@dataclass(frozen=True)
class Spot:
    """The Gaussian that fits it best. Each array has one entry for each axis."""

    centre: Floats
    deviations: Floats
    height: float

    @property
    def width(self) -> float:
        """The deviation in the plane."""
        return math.sqrt(self.deviations[-2:].prod())


def robust_deviation(values: Floats) -> float:
    """Of a Gaussian with the same median absolute deviation, from a sample of `values`."""
    sample = values.ravel()[:: values.size // 2**18 | 1]
    return float(robust_sigma(sample - np.median(sample)))


def find_spots(values: Floats) -> list[Spot]:
    """Brightest first. A first look gives the width of the filter that finds them best."""
    first = _spots(values, np.full(values.ndim, 1.5), _FIRST_SPOTS)
    if not first:
        return []
    return _spots(values, np.quantile([spot.deviations for spot in first], 0.3, 0), _MOST_SPOTS)


def _spots(values: Floats, deviations: Floats, most: int) -> list[Spot]:
    smooth = ndimage.gaussian_filter(values, 0.7 * deviations, output=np.float32, truncate=3)
    surroundings = ndimage.uniform_filter(smooth, 2 * np.ceil(4 * deviations).astype(int) + 1)
    contrast = smooth - surroundings
    # Data with no noise still have rounding errors.
    least = max(_DETECTED * robust_deviation(contrast), 1e-4 * contrast.max(), 0)
    peaks = np.argwhere((contrast > least) & (smooth == ndimage.maximum_filter(smooth, 3)))
    spots: list[Spot] = []
    taken = np.zeros(values.shape, bool)
    # Hot pixels may outshine every star, so more peaks are tried than are wanted.
    for peak in peaks[np.argsort(-contrast[tuple(peaks.T)])][: most + _MOST_SPOTS]:
        spot = None if taken[tuple(peak)] else measure(values, peak.astype(float), deviations)
        if spot is not None and not taken[tuple(np.rint(spot.centre).astype(int))]:
            spots.append(spot)
            taken[box_around(spot.centre, spot.deviations, values.shape)] = True
        if len(spots) == most:
            break
    return spots


def box_around(centre: Floats, radii: Floats, shape: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(
        slice(max(math.floor(at - radius), 0), min(math.ceil(at + radius) + 1, side))
        for at, radius, side in zip(centre, radii, shape, strict=True)
    )


def without_sky(box: Floats) -> Floats:
    """Less the plane that the medians of its four sides give, since a sky may slope."""
    # In a stack, the sides differ by the haze of other beads instead.
    for axis in (-2, -1) * (box.ndim == 2):
        first, last = (np.median(box.take(end, axis)) for end in (0, -1))
        box = box - np.linspace(first, last, box.shape[axis]).reshape(-1, *[1] * (-1 - axis))
    sides = (box[..., [0, -1], :], box[..., [0, -1]])
    return np.asarray(box - np.median(np.concatenate([side.ravel() for side in sides])))


def measure(values: Floats, centre: Floats, deviations: Floats) -> Spot | None:
    """Adaptive moments (Bernstein and Jarvis, 2002). None if they do not settle on a spot.

    Under a Gaussian weight of the spot's own width, the weighted spot has half the variance.
    """
    start, axes = centre, range(values.ndim)
    for _ in range(_MOMENT_STEPS):
        box = box_around(centre, 5 * deviations, values.shape)
        offsets = [np.arange(s.start, s.stop) - at for s, at in zip(box, centre, strict=True)]
        bells = [np.exp(-((o / d) ** 2) / 2) for o, d in zip(offsets, deviations, strict=True)]
        weight = reduce(np.multiply.outer, bells)
        weighted = without_sky(values[box]) * weight
        if not (total := weighted.sum()) > 0:
            return None
        profiles = [weighted.sum(tuple(set(axes) - {axis})) / total for axis in axes]
        means, squares = (
            np.array([p @ o**n for p, o in zip(profiles, offsets, strict=True)]) for n in (1, 2)
        )
        # Twice the plain step, which is exact for a Gaussian to first order.
        growth = (2 * (squares - means**2) / deviations**2).clip(0.6, 1.6)
        centre, deviations = centre + 2 * means, deviations * growth
        is_inside = ((centre >= 0) & (centre <= np.array(values.shape) - 1)).all()
        is_near = (np.abs(centre - start) <= 1 + 2 * deviations).all()
        if not (
            is_inside and is_near and _NARROWEST < deviations.min() <= deviations.max() < _WIDEST
        ):
            return None
        if max(np.abs(growth - 1).max(), np.abs(means / deviations).max()) < 5e-3:
            return Spot(centre, deviations, float(total / np.square(weight).sum()))
    return None
