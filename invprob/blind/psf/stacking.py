"""Averaging the pictures of stars into one PSF."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from invprob.blind.psf.spots import FWHM_PER_DEVIATION, Floats, Spot, box_around, without_sky

# No star is trusted beyond this share of its height, so that the brightest does not decide alone.
_BEST_ACCURACY = 0.002
# A neighbour's light is modelled as Moffat's profile with this exponent.
_WINGS = 2.5


@dataclass(frozen=True)
class Cutout:
    """A spot with a height of 1 on a level of 0, as spline coefficients; and its weights."""

    spot: Spot
    origin: Floats
    spline: Floats
    weights: Floats

    def sampled(self, radii: Sequence[int], magnification: float = 1.0) -> tuple[Floats, Floats]:
        """The values and weights around its centre. It is magnified in the plane only."""
        steps = np.ones(len(radii))
        steps[-2:] /= magnification
        first, shape = self.spot.centre - self.origin - steps * radii, [2 * r + 1 for r in radii]
        values, weights = (
            ndimage.affine_transform(array, steps, first, shape, None, order, mode, prefilter=False)
            for array, order, mode in ((self.spline, 3, "mirror"), (self.weights, 1, "constant"))
        )
        return values, weights


def cut_out(
    values: Floats, known: Floats, noise: float, spot: Spot, radii: Floats, spots: Sequence[Spot]
) -> Cutout:
    """The light of the other `spots` counts as noise."""
    box = box_around(spot.centre, radii + 2, values.shape)
    places = np.ogrid[box]
    origin = np.array([span.start for span in box], float)
    stray = np.zeros(values[box].shape)
    for other in spots:
        if other is not spot and (np.abs(other.centre - spot.centre) < 2 * radii).all():
            halves = other.deviations * FWHM_PER_DEVIATION / 2
            parts = zip(places, other.centre, halves, strict=True)
            squares = sum(((place - at) / half) ** 2 for place, at, half in parts)
            stray += other.height * (1 + (2 ** (1 / _WINGS) - 1) * squares) ** -_WINGS
    variance = (noise**2 + (5 * stray) ** 2) / spot.height**2 + _BEST_ACCURACY**2
    scaled = without_sky(values[box]) / spot.height
    spline = ndimage.spline_filter(scaled, mode="mirror")
    return Cutout(spot, origin, spline, ndimage.minimum_filter(known[box], 3) / variance)


def averaged(samples: Sequence[tuple[Floats, Floats]], width: float) -> Floats:
    """The weighted mean of `Cutout.sampled`, nowhere negative and with a sum of 1.

    What differs much from the median, such as a faint neighbour, counts less. Wings that are lost
    in the noise are smoothed over `width`.
    """
    values, weights = (np.stack(arrays) for arrays in zip(*samples, strict=True))
    order = values.argsort(0)
    so_far = np.take_along_axis(weights, order, 0).cumsum(0)
    middle = np.take_along_axis(order, (so_far < so_far[-1] / 2).sum(0, keepdims=True), 0)
    median = np.take_along_axis(values, middle, 0)
    excess = (np.abs(values - median) - 0.1 * np.abs(median)).clip(0)
    weights = weights / (1 + excess**2 * weights / 4)
    total = weights.sum(0) + 1e-12
    mean = (values * weights).sum(0) / total
    smooth = ndimage.gaussian_filter(mean, width / 2)
    clarity = smooth.clip(0) ** 2 * total
    psf = (smooth + clarity / (clarity + 9) * (mean - smooth)).clip(0)
    return np.asarray(psf / psf.sum())


def misfit(sample: tuple[Floats, Floats], psf: Floats) -> float:
    """How far the core of one spot is from a multiple of `psf`, beyond its noise: 0 to 1."""
    core = psf > 0.05 * psf.max()
    values, weights, model = sample[0][core], sample[1][core], psf[core]
    energy = weights @ values**2
    unexplained = energy - (weights @ (values * model)) ** 2 / (weights @ model**2 + 1e-30)
    return float(np.sqrt(max(unexplained - core.sum(), 0) / (energy + 1e-30)))
