"""The noise of a blurred photograph: its level, and its spread over frequency."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from invprob.sensor.flat import flat_areas
from invprob.sensor.jpeg import quantiser_step
from invprob.sensor.model import Noise, Sensor, profile_radii
from invprob.sensor.whittle import Periodogram, fit_coloured, fit_white, periodograms
from invprob.support.statistics import block_means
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
# Gaps are scattered if this share of the pairs of neighbours has just one known pixel.
_SCATTERED = 0.05


class WienerSpectra(NamedTuple):
    """At a sample of frequencies: the scene's power that a Wiener filter recovers, and the rest."""

    radius: NDArray[np.float64]
    recovered: NDArray[np.float64]
    error: NDArray[np.float64]


def after_blur(
    y: Tensor,
    known: Tensor | None,
    sensors: Sequence[Sensor],
    kernels: Tensor,
    kernel_errors: Sequence[float],
) -> list[tuple[Noise, WienerSpectra | None]]:
    """Each picture's noise, and as more noise, the effect of a relative error in its kernel.

    `kernels` is (B or 1, K, h, w), for K channels or places. The pictures share one tone curve.
    """
    side, light = max(SEGMENT, 4 * max(kernels.shape[-2:])), sensors[0].light
    stored = segments(y, side)
    linear = light.to_linear(stored) / light.slope(stored[..., ::4, ::4]).view(-1, 1, 1, 1, 1)
    # Clipped and filled pixels have no noise, and dilute that of the others.
    shares = [1.0] * len(y)
    if known is not None:
        shares = segments(known, side).flatten(1).float().mean(1).tolist()
    plain: list[Periodogram | None] = [None] * len(y)
    if any(sensor.grain for sensor in sensors):
        plain = _where_plain(linear, kernels)
    finest = flat_areas(y, discount_texture=False)
    columns = y.split(1), sensors, kernels.expand(len(y), -1, -1, -1), kernel_errors
    spectra = list(periodograms(linear, kernels))
    if known is not None:
        # The errors of filling scattered gaps would rule a spectrum, so only known pixels are used.
        borders = segments(known, side).diff().flatten(1).float().mean(1).tolist()
        for index in (i for i, share in enumerate(borders) if share > _SCATTERED):
            spectra[index] = None
            (finest[index],) = flat_areas(
                y[index, None], known[index, None], discount_texture=False
            )
    return list(map(_fitted, spectra, plain, finest, shares, *columns))


def _fitted(
    data: Periodogram | None,
    where_plain: Periodogram | None,
    finest: float,
    share: float,
    y: Tensor,
    sensor: Sensor,
    kernel: Tensor,
    kernel_error: float,
) -> tuple[Noise, WienerSpectra | None]:
    """For one picture. `finest` is the noise of its flat areas, and `share` of it is known."""
    if data is None:
        return Noise(finest), None
    radii, fit = profile_radii().numpy(), fit_white(data)
    coloured = fit_coloured(data, fit)
    if is_coloured := sensor.was_jpeg or fit.misfit - coloured.misfit > _LEAST_EVIDENCE:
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
    if sensor.grain and where_plain is not None:
        quiet = fit_coloured(where_plain, white := fit_white(where_plain))
        in_plain_areas = (quiet.white + quiet.grain(radii)).clip(max=sensor.grain**2)
        # A blurred scene can pass for coarse grain, but its plain areas then show white noise.
        is_coloured |= white.misfit - quiet.misfit > _LEAST_EVIDENCE
        coarse = is_coloured * np.maximum(coarse, _ABOVE_PLAIN**2 * in_plain_areas)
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


def _where_plain(pieces: Tensor, kernels: Tensor) -> list[Periodogram | None]:
    """The periodogram of the plainest squares, where strong edges do not hide the noise."""
    side = min(max(_LEAST_SQUARE, 2 * max(kernels.shape[-2:])), *pieces.shape[3:])
    step = math.ceil(side / 2)
    squares = pieces.unfold(3, side, step).unfold(4, side, step).movedim(2, 4).flatten(1, 3)
    coarse = block_means(squares, min(4, side))
    down, across = (coarse.diff(dim=dim).square().sum((2, 3, 4)) for dim in (3, 4))
    count = math.floor(_PLAIN_SHARE * (squares.shape[1] - 1)) + 1
    plainest = (down + across).topk(count, largest=False).indices
    return periodograms(squares.take_along_dim(plainest[..., None, None, None], 1), kernels)


def _at_crossing(noise: NDArray[np.float64], signal: NDArray[np.float64]) -> float:
    """The noise's power where the blurred picture is as strong: the level that matters."""
    weights = signal * noise / (signal + noise) ** 2 + 1e-30
    return math.exp(np.average(np.log(noise), weights=weights))
