"""The noise of a blurred photograph: its level, and its spread over frequency."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from invprob.sensor.flat import flat_areas, plain_spectrum
from invprob.sensor.jpeg import quantiser_step
from invprob.sensor.model import Noise, Sensor, profile_radii
from invprob.sensor.whittle import fit_coloured, fit_white, periodogram
from invprob.support.windows import SEGMENT, segments

# Coloured noise must explain a frequency this much better than white noise does, on average.
_LEAST_EVIDENCE = 0.04
# What smoothed the noise smoothed the picture too, so no frequency's noise is taken to be less than
# this share of the strongest. JPEG empties the high frequencies, which hides its error there.
_LEAST_SHARE, _LEAST_SHARE_IN_JPEG = 0.1, 0.7
# The fit takes a camera's coarse grain for the scene, but plain areas show it. They are mostly the
# darker ones, so the noise is taken to be this much stronger. Simulated cameras allow 1 to 1.4.
_ABOVE_PLAIN = 1.2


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
    coarse = plain_spectrum(stored, profile_radii()).numpy() if sensor.grain else 0 * radii
    coarse = _ABOVE_PLAIN**2 * coarse.clip(max=sensor.grain**2)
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


def _at_crossing(noise: NDArray[np.float64], signal: NDArray[np.float64]) -> float:
    """The noise's power where the blurred picture is as strong: the level that matters."""
    weights = signal * noise / (signal + noise) ** 2 + 1e-30
    return math.exp(np.average(np.log(noise), weights=weights))
