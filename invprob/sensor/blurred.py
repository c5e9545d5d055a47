"""The noise of a blurred photograph: its level, and its spread over frequency."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool2d

from invprob.sensor.flat import flat_areas
from invprob.sensor.jpeg import quantiser_step
from invprob.sensor.model import Noise, Sensor, profile_radii
from invprob.sensor.whittle import fit_coloured, fit_white, periodogram
from invprob.support.windows import SEGMENT, segments

# Coloured noise must explain a frequency this much better than white noise does, on average.
_LEAST_EVIDENCE = 0.04
# What smoothed the noise smoothed the picture too, so no frequency's noise is taken to be less than
# this share of the strongest. JPEG empties the high frequencies, which hides its error there.
_LEAST_SHARE, _LEAST_SHARE_IN_JPEG = 0.1, 0.7
# The fit takes a camera's coarsest grain for the scene. So the noise is at least this share of the
# sensor's grain, falling as exp(−width·f²). These did best on simulated cameras.
_GRAIN_SHARE, _GRAIN_WIDTH = 0.5, 50.0
# It is also at least this many times what the plainest share of the squares show, which are mostly
# the darker ones. A square has at least this side.
_ABOVE_PLAIN, _PLAIN_SHARE, _LEAST_SQUARE = 1.25, 0.25, 64


class WienerSpectra(NamedTuple):
    """At a sample of frequencies: the scene's power that a Wiener filter recovers, and the rest."""

    radius: NDArray[np.float64]
    recovered: NDArray[np.float64]
    error: NDArray[np.float64]


def after_blur(
    y: Tensor, known: Tensor | None, sensor: Sensor, kernel: Tensor, kernel_error: float = 0.0
) -> tuple[Noise, WienerSpectra | None]:
    """The noise, and as more noise, the effect of this relative error in the kernel."""
    side = max(SEGMENT, 4 * max(kernel.shape[-2:]))
    stored = segments(y, side)
    linear = sensor.light.to_linear(stored) / sensor.light.slope(stored[..., ::4, ::4])
    finest = flat_areas(y, discount_texture=False)
    if (data := periodogram(linear, kernel)) is None:
        return Noise(finest), None
    # Clipped and filled pixels have no noise, and dilute that of the others.
    share = 1.0 if known is None else float(segments(known, side).float().mean())
    radii, fit = profile_radii().numpy(), fit_white(data)
    coloured = fit_coloured(data, fit)
    if sensor.was_jpeg or fit.misfit - coloured.misfit > _LEAST_EVIDENCE:
        fit, camera = coloured, coloured.white + coloured.grain(radii)
    else:
        # Under a slight blur the fit may take texture for noise, which flat areas rule out.
        camera = np.full_like(radii, min(fit.white, (1.15 * finest) ** 2 or math.inf))
    camera /= max(share, 0.1)
    least = _LEAST_SHARE * camera[0]
    if sensor.was_jpeg:
        least = max(_LEAST_SHARE_IN_JPEG * camera[0], (quantiser_step(y) / 3) ** 2)
    energy = float(kernel.square().sum((-2, -1)).median())
    # Any kernel sums to 1, so for waves longer than itself its error falls as the scene rises.
    wrong = kernel_error**2 * energy * fit.image(radii.clip(1 / max(kernel.shape[-2:])))
    coarse = (_GRAIN_SHARE * sensor.grain) ** 2 * np.exp(-_GRAIN_WIDTH * radii**2)
    if sensor.grain:
        where_plain = _noise_where_plain(linear, kernel, radii).clip(max=sensor.grain**2)
        coarse = np.maximum(coarse, _ABOVE_PLAIN**2 * where_plain)
    total = np.maximum(np.maximum(camera, coarse), max(least, sensor.rounding**2)) + wrong
    noise, scene = np.interp(data.radius, radii, total), fit.image(data.radius)
    signal = data.transfer * scene
    spectra = WienerSpectra(
        data.radius, *(scene * part / (signal + noise) for part in (signal, noise))
    )
    if np.ptp(total) == 0:
        return Noise(math.sqrt(total[0])), spectra
    variance = _at_crossing(noise, signal)
    # The fit takes much of a wrong kernel's misfit for grain, which plain areas do not show.
    plain = max(sensor.grain, finest, sensor.rounding)
    of_kernel = max(1 - plain**2 / variance, 0.0) if kernel_error else 0.0
    profile = tuple((total / variance).tolist())
    return Noise(math.sqrt(variance), profile, of_kernel=of_kernel), spectra


def _noise_where_plain(
    pieces: Tensor, kernel: Tensor, radii: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Its power, by the same fit to the plainest squares, where strong edges do not hide it."""
    side = min(max(_LEAST_SQUARE, 2 * max(kernel.shape[-2:])), *pieces.shape[2:])
    step = math.ceil(side / 2)
    squares = pieces.unfold(2, side, step).unfold(3, side, step).movedim(1, 3).flatten(0, 2)
    coarse = avg_pool2d(squares, min(4, side))
    down, across = (coarse.diff(dim=dim).square().sum((1, 2, 3)) for dim in (2, 3))
    detail = down + across
    if (data := periodogram(squares[detail <= detail.quantile(_PLAIN_SHARE)], kernel)) is None:
        return 0 * radii
    fit = fit_coloured(data, fit_white(data))
    return fit.white + fit.grain(radii)


def _at_crossing(noise: NDArray[np.float64], signal: NDArray[np.float64]) -> float:
    """The noise's power where the blurred picture is as strong: the level that matters."""
    weights = signal * noise / (signal + noise) ** 2 + 1e-30
    return math.exp(np.average(np.log(noise), weights=weights))
