"""Estimating the sensor from one picture (1, C, *space)."""

import dataclasses
import math

from torch import Tensor

from invprob.sensor.calibration import calibrate
from invprob.sensor.defects import clipping_level, has_mosaic, mend_hot_pixels
from invprob.sensor.flat import flat_areas
from invprob.sensor.grain import Kind, estimate_grain
from invprob.sensor.jpeg import has_blocks
from invprob.sensor.model import Noise, Sensor
from invprob.sensor.survey import Survey
from invprob.support.windows import segments

# The network's level is seldom wrong by this factor.
_MOST_DISAGREEMENT = 3
# In a dark field, the median lies within this share of the range above the darkest values.
_DARK = 0.15
# There, the variance in the brightest parts is at least this many times that in the dark ones.
_GROWTH = 2.5
# In a photograph, a hot pixel stands out by at least this share of white, and so many deviations.
_LEAST_JUMP, _DEVIATIONS = 0.04, 7


def estimate_sensor(
    y: Tensor, known: Tensor | None, rounding: float, white: float | None
) -> Sensor:
    """All that shows before the blur is known. Only a photograph has a `white`.

    The noise and the tone curve show best in what a blur removes, so they are estimated later.
    """
    sensor = Sensor(rounding, ceiling=clipping_level(y, white), has_mosaic=has_mosaic(y))
    if white is None:
        return sensor
    kind, noise = _sorted_noise(y, known) or (Kind.WHITE, Noise(0.0))
    grain = noise.level * math.sqrt((1 + 2 * noise.chroma**2) / 3) if kind == Kind.GRAIN else 0.0
    return dataclasses.replace(sensor, was_jpeg=has_blocks(y), grain=grain)


def _sorted_noise(y: Tensor, known: Tensor | None) -> tuple[Kind, Noise] | None:
    """Filled pixels look like smoothed noise, so with many of them only white noise can be read."""
    has_many_gaps = known is not None and int(known.count_nonzero()) < 0.9 * known.numel()
    return None if has_many_gaps else estimate_grain(y)


def sharp_noise(y: Tensor, known: Tensor | None = None) -> Noise:
    """The noise of a picture that is not known to be blurred. Its gaps must be roughly filled."""
    if (found := _sorted_noise(y, known)) is None:
        return Noise(flat_areas(y, known))
    kind, grain = found
    if kind == Kind.GRAIN:
        return grain
    noise = Noise(flat_areas(y, known)) if kind == Kind.WHITE else _photon_noise(y, known)
    # Those readings are the more exact, but take a drawing's edges for noise.
    return noise if noise.level < _MOST_DISAGREEMENT * grain.level else Noise(grain.level)


def _photon_noise(y: Tensor, known: Tensor | None) -> Noise:
    masks = [None] * y.shape[1] if known is None else known.expand_as(y)[0]
    counts = tuple(calibrate(Survey(*pair)) for pair in zip(y[0], masks, strict=True))
    return Noise(max(channel.deviation(channel.mean) for channel in counts), counts=counts)


def dark_field_noise(y: Tensor, sensor: Sensor) -> float | None:
    """The noise's deviation in the bright parts, if `y` is photon counts on a dark field.

    A photograph is not, even at night: it has clipped lights, its tone curve evens the noise out,
    and demosaicing smooths it.
    """
    sample = segments(y).flatten()
    sample = sample[:: len(sample) // 2**16 + 1]
    black, median, top = sample.quantile(sample.new_tensor([0.05, 0.5, 0.998])).tolist()
    if sensor.ceiling is not None or not median - black < _DARK * (top - black):
        return None
    noise = sharp_noise(y)
    # The level above which half of the objects' light lies.
    lit = (sample - median).clamp_min(0).sort().values
    bright = median + float(lit[lit.cumsum(0) >= lit.sum() / 2].mean())
    dark, strong = (
        max((channel.deviation(level) for channel in noise.counts), default=0.0)
        for level in (median, bright)
    )
    is_counted = strong > max(math.sqrt(_GROWTH) * dark, 2 * sensor.rounding)
    return strong if is_counted else None


def mend_photograph(y: Tensor, kernel: Tensor | None) -> Tensor | None:
    """`mend_hot_pixels`, before the noise is known."""
    if min(y.shape[2:]) < 8:
        return None
    sample = y[..., :: max(1, y.shape[2] // 64), :].diff(2)
    # A second difference has √6 times the deviation of the noise, and a median of 0.6745 of that.
    least = max(_DEVIATIONS * float(sample.abs().median()) / 1.65, _LEAST_JUMP)
    return mend_hot_pixels(y, kernel, lambda level: least)
