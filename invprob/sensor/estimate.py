"""Estimating the sensor from each picture of a batch (B, C, H, W)."""

import math

from torch import Tensor

from invprob.sensor.calibration import calibrate
from invprob.sensor.defects import DEVIATIONS, clipping_levels, mend_hot_pixels
from invprob.sensor.flat import flat_areas
from invprob.sensor.grain import UNREAD, Kind, estimate_grain
from invprob.sensor.jpeg import has_blocks
from invprob.sensor.model import Noise, Sensor
from invprob.sensor.survey import Survey
from invprob.support.statistics import quantiles, robust_sigma
from invprob.support.windows import segments

# The network's level is seldom wrong by this factor.
_MOST_DISAGREEMENT = 3
# In a dark field, the median lies within this share of the range above the darkest values.
_DARK = 0.15
# There, the variance in the brightest parts is at least this many times that in the dark ones.
_GROWTH = 2.5
# In a photograph, a hot pixel stands out by at least this share of white.
_LEAST_JUMP = 0.04


def estimate_sensors(y: Tensor, known: Tensor | None, rounding: float) -> list[Sensor]:
    """All that shows in a photograph before its blur is known.

    The noise and the tone curve show best in what a blur removes, so they are estimated later.
    """
    found = zip(_classified(y, known), clipping_levels(y, 1.0), has_blocks(y), strict=True)
    sensors = []
    for (kind, noise), ceiling, was_jpeg in found:
        grain = noise.level * math.sqrt((1 + 2 * noise.chroma**2) / 3) if kind == Kind.GRAIN else 0
        sensors.append(Sensor(rounding, ceiling=ceiling, was_jpeg=was_jpeg, grain=grain))
    return sensors


def _classified(y: Tensor, known: Tensor | None) -> list[tuple[Kind, Noise]]:
    """Filled pixels look like smoothed noise, so with many of them only white noise can be read."""
    shares = [1.0] * len(y) if known is None else known.flatten(1).float().mean(1).tolist()
    found = estimate_grain(y) if max(shares) >= 0.9 else [UNREAD] * len(y)
    return [each if share >= 0.9 else UNREAD for each, share in zip(found, shares, strict=True)]


def sharp_noise(y: Tensor, known: Tensor | None = None) -> list[Noise]:
    """The noise of pictures that are not known to be blurred. Their gaps must be roughly filled."""
    noises = []
    for index, (found, level) in enumerate(
        zip(_classified(y, known), flat_areas(y, known), strict=True)
    ):
        kind, grain = found
        noise = grain if kind == Kind.GRAIN else Noise(level)
        if kind == Kind.PHOTONS:
            masks = [None] * y.shape[1] if known is None else known.expand_as(y)[index]
            counts = tuple(calibrate(Survey(*pair)) for pair in zip(y[index], masks, strict=True))
            noise = Noise(max(each.deviation(each.mean) for each in counts), counts=counts)
        # Those readings are more exact than the network's, but take a drawing's edges for noise.
        noises.append(
            noise if noise.level < _MOST_DISAGREEMENT * grain.level else Noise(grain.level)
        )
    return noises


def dark_field_noise(y: Tensor, sensors: list[Sensor]) -> list[float | None]:
    """The noise's deviation in the bright parts, for each picture of photons on a dark field.

    A photograph is not one, even at night: it has clipped lights, its tone curve evens the noise
    out, and demosaicing smooths it.
    """
    samples = segments(y).flatten(1)
    samples = samples[:, :: samples.shape[1] // 2**16 + 1]
    found: list[float | None] = [None] * len(y)
    for index, (black, median, top) in enumerate(quantiles(samples, [0.05, 0.5, 0.998]).tolist()):
        if sensors[index].ceiling is not None or not median - black < _DARK * (top - black):
            continue
        # The level above which half of the objects' light lies.
        lit = (samples[index] - median).clamp_min(0).sort().values
        bright = median + float(lit[lit.cumsum(0) >= lit.sum() / 2].mean())
        (noise,) = sharp_noise(y[index, None])
        dark, strong = (
            max((channel.deviation(level) for channel in noise.counts), default=0.0)
            for level in (median, bright)
        )
        if strong > max(math.sqrt(_GROWTH) * dark, 2 * sensors[index].rounding):
            found[index] = strong
    return found


def mend_photographs(y: Tensor, kernel: Tensor | None) -> Tensor | None:
    """`mend_hot_pixels`, before the noise is known."""
    if min(y.shape[2:]) < 8:
        return None
    # A second difference has √6 times the deviation of the noise.
    sigma = robust_sigma(y[..., :: max(1, y.shape[2] // 64), :].diff(2).flatten(1)) / math.sqrt(6)
    return mend_hot_pixels(y, kernel, sigma.clamp_min(_LEAST_JUMP / DEVIATIONS).square())
