"""How stored values relate to photons: from what the caller knows, and else from the noise."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invprob.photons.survey import Recording, Survey
from invprob.photons.transfer import counts_photons, hidden_noise, levels_and_squares, noise_line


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
    psf: NDArray[Any],
    gain: float | None,
    read_noise: float | None,
    background: float | None,
) -> Camera:
    """The camera, with whatever is None measured by photon transfer: variance against mean."""
    samples = [recording.read(window) for window in survey.samples()]
    cells = np.sort(survey.means[~np.isnan(survey.means)])
    darkest = float(cells[0])
    span = max(max(float(np.nanmax(sample)) for sample in samples) - darkest, 1e-30)
    levels, squares = np.concatenate([levels_and_squares(sample) for sample in samples], 1)
    squares *= hidden_noise(samples[len(samples) // 2], psf)
    slope, at_darkest = noise_line(levels - darkest, squares, span, gain and 1 / gain)
    # The level at which the noise would vanish.
    zero = darkest - at_darkest / slope
    is_whole = all(np.nanmax(sample % 1) == 0 for sample in samples) and survey.least >= 0
    if gain is None and is_whole and counts_photons(levels, squares):
        slope, zero = 1.0, 0.0
    error = math.sqrt(slope * max(darkest - zero, slope / survey.cell_size) / survey.cell_size)
    floor = _floor(cells, error, _haze(psf), max(zero, background or 0.0), background or 0.0)
    if read_noise is not None:
        # The caller's read noise is a least variance. A subtracted sky may have left more.
        unlit = floor if background is None else min(background, floor)
        zero = min(zero, unlit - slope * read_noise**2)
        return Camera(1 / slope, zero + slope * read_noise**2, read_noise, floor)
    offset = 0.0 if zero == 0 else floor if background is None else max(background, zero)
    return Camera(1 / slope, offset, math.sqrt(max(offset - zero, 0) / slope), floor)


def _haze(psf: NDArray[Any]) -> float:
    """The share of the light that a PSF such as a widefield's spreads far beyond its core."""
    wings = float(psf[psf < psf.max() / 100].sum())
    return wings if wings > 0.25 else 0.0


def _floor(cells: NDArray[Any], error: float, haze: float, least: float, expected: float) -> float:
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
    # Near 0 for objects on an empty field, and about ½ for tissue or haze that fills it.
    fullness = unevenness / max(float(cells.mean()) - dark, unevenness, 1e-30)
    # Even the darkest place has its share of the objects' haze.
    scattered = haze * (float(cells.mean()) - dark)
    return max(dark - 16 * fullness**2 * unevenness - scattered, lowest)
