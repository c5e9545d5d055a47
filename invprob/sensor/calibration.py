"""How stored values relate to photons: from what the caller knows, and else from the noise."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from invprob.sensor.defects import mend_hot_pixels
from invprob.sensor.model import Counts
from invprob.sensor.survey import Survey
from invprob.sensor.transfer import (
    counts_photons,
    hidden_noise,
    levels_and_squares,
    line_misfit,
    noise_line,
)
from invprob.support.statistics import robust_sigma

# A gain is refuted if the noise that it predicts is wrong by this factor in variance more than the
# measured gain's is.
_REFUTING_FACTOR = 2.0


def calibrate(
    survey: Survey,
    psf: NDArray[Any] | None = None,
    gain: float | None = None,
    read_noise: float | None = None,
    background: float | None = None,
) -> Counts:
    """Whatever is None is measured by photon transfer: variance against mean."""
    samples, cells, span, levels, squares = _sampled(survey, psf)
    darkest = float(cells[0])
    if psf is not None:
        squares *= hidden_noise(samples[len(samples) // 2], psf)
    slope, at_darkest = noise_line(levels - darkest, squares, span, gain and 1 / gain)
    # The level at which the noise would vanish.
    zero = darkest - at_darkest / slope
    is_whole = all(np.nanmax(sample % 1) == 0 for sample in samples) and survey.least >= 0
    if gain is None and is_whole and counts_photons(levels, squares):
        slope, zero = 1.0, 0.0
    error = math.sqrt(slope * max(darkest - zero, slope / survey.cell_size) / survey.cell_size)
    haze = 0.0 if psf is None else _haze(psf)
    floor = _floor(cells, error, haze, max(zero, background or 0.0), background or 0.0)
    if read_noise is not None:
        # The caller's read noise is a least variance. A subtracted sky may have left more.
        unlit = floor if background is None else min(background, floor)
        zero = min(zero, unlit - slope * read_noise**2)
        return Counts(1 / slope, zero + slope * read_noise**2, read_noise, floor, survey.mean)
    offset = 0.0 if zero == 0 else floor if background is None else max(background, zero)
    return Counts(1 / slope, offset, math.sqrt(max(offset - zero, 0) / slope), floor, survey.mean)


def refutes_gain(survey: Survey, gain: float) -> bool:
    """Whether the noise plainly belongs to another gain, as it does once values are rescaled."""
    if math.isnan(survey.mean):
        return False
    _, cells, span, levels, squares = _sampled(survey)
    given, free = (line_misfit(levels - cells[0], squares, span, s) for s in (1 / gain, None))
    return given > free + math.log(_REFUTING_FACTOR)


def _sampled(
    survey: Survey, psf: NDArray[Any] | None = None
) -> tuple[list[Any], NDArray[Any], float, NDArray[Any], NDArray[Any]]:
    """A few windows, the sorted means of the cells, the range, and `levels_and_squares`."""
    samples = [survey.read(window) for window in survey.samples()]
    for sample in samples if psf is not None else ():
        _leave_out_spikes(sample, torch.from_numpy(psf))
    cells = np.sort(survey.means[~np.isnan(survey.means)])
    top = max(float(np.nanmax(sample)) for sample in samples)
    # A flat picture has no range, and its gain must not be so high that rounding counts as light.
    span = max(top - float(cells[0]), 1e-3 * abs(top), 1e-30)
    levels, squares = np.concatenate([levels_and_squares(sample, psf) for sample in samples], 1)
    return samples, cells, span, levels, squares


def _leave_out_spikes(sample: NDArray[Any], psf: torch.Tensor) -> None:
    """Cosmic rays would pass for noise. One photon is taken to be as large as the sky's noise."""
    steps = np.diff(sample).ravel()[::7]
    if not len(steps := steps[~np.isnan(steps)]) or not (sigma := float(robust_sigma(steps))):
        return
    photons = torch.from_numpy((sample - np.nanmedian(sample.ravel()[::7])) / sigma)[None, None]
    if (hot := mend_hot_pixels(photons, psf, torch.ones(1), is_photons=True)) is not None:
        sample[hot[0, 0].numpy()] = np.nan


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
