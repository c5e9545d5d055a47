"""The noise of a blurred image, from the frequencies that the blur suppresses.

The periodogram is fitted (Whittle, 1953) with (|K|² + κ)·S + white + grain·exp(−width·f²). S is a
smooth image spectrum. The grain is noise that demosaicing, denoising or resizing has smoothed. κ
takes up the small error of a measured kernel, which would otherwise be read as grain.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq

from invprob.operators.transforms import power
from invprob.support.windows import taper

_Array: TypeAlias = NDArray[Any]

LOWEST_FREQUENCY = 0.03
_MOST_FREQUENCIES = 5000
_WIDEST_GRAIN = 40
_LARGEST_ERROR = 0.2
_LARGEST_RATIO = 7
# The parameters are the coefficients of log S, and then the logarithms of these four.
_WHITE, _GRAIN, _WIDTH, _KERNEL_ERROR = range(7, 11)
# What is expected of them, and how firmly. Photographs fall about as 1/f^2.6.
_EXPECTED = np.array([0, -2.6, -0.15, 0, 0, 0, 0, 0, 0, np.log(14), -9])
_PRECISION = np.array([1e-6, 100, 1000, 10, 10, 10, 1, 1e-6, 1e-6, 30, 1])


def _features(radius: _Array, angle: _Array) -> _Array:
    octave = np.log(radius / 0.2)
    turning = np.cos(2 * angle), np.sin(2 * angle), np.cos(4 * angle)
    return np.stack([octave**0, octave, octave**2, *turning, radius**2], -1)


@dataclass(frozen=True)
class Periodogram:
    """The picture's `power` and the kernel's `transfer` |K|², at a sample of frequencies."""

    power: _Array
    transfer: _Array
    radius: _Array
    features: _Array


@dataclass(frozen=True)
class SpectrumFit:
    """`misfit` is the mean negative log-likelihood of a frequency."""

    parameters: _Array
    misfit: float

    @property
    def white(self) -> float:
        return float(np.exp(self.parameters[_WHITE]))

    def grain(self, radius: _Array) -> _Array:
        strength, width = np.exp(self.parameters[[_GRAIN, _WIDTH]])
        found: _Array = strength * np.exp(-width * radius**2)
        return found

    def image(self, radius: _Array) -> _Array:
        """S, without its dependence on direction."""
        features = _features(radius.clip(LOWEST_FREQUENCY), 0 * radius)
        features[:, 3:6] = 0
        found: _Array = np.exp(features @ self.parameters[:_WHITE])
        return found


def periodogram(pieces: Tensor, kernel: Tensor) -> Periodogram | None:
    """The mean over `pieces` (N, C, H, W) of a picture; None where nothing can be told."""
    planes = pieces.flatten(0, 1).cpu()
    planes = planes[planes.amax((1, 2)) > planes.amin((1, 2))]
    shape = planes.shape[1:]
    if not len(planes) or max(shape) < 16 or shape.numel() < 64:
        return None
    window = taper(planes, 0.7)
    spectra = rfft2((planes - planes.mean((1, 2), keepdim=True)).mul_(window))
    measured = power(spectra).mean(0).double() / window.square().sum()
    # The window smears the kernel's zeros just as it smears the data's.
    kernels = kernel.cpu().double().reshape(-1, *kernel.shape[-2:])
    kernel_lags, window_lags = (
        irfft2(power(rfft2(t, s=shape)).mean(0), s=shape) for t in (kernels, window.double()[None])
    )
    transfer = rfft2(kernel_lags * window_lags / window_lags[0, 0]).real.clamp_min(0)
    down, across = torch.broadcast_tensors(fftfreq(shape[0])[:, None], rfftfreq(shape[1]))
    radius, angle = down.hypot(across).double(), down.atan2(across).double()
    band = radius > max(LOWEST_FREQUENCY, 2 / min(side for side in shape if side >= 16))
    stride = max(1, int(band.sum()) // _MOST_FREQUENCIES) | 1
    sampled = [t[band][::stride].numpy() for t in (measured + 1e-30, transfer, radius, angle)]
    return Periodogram(sampled[0], sampled[1], sampled[2], _features(sampled[2], sampled[3]))


def fit_white(data: Periodogram) -> SpectrumFit:
    """With no grain, and no error in the kernel."""
    start = _EXPECTED.copy()
    shaped = data.transfer * np.exp(data.features @ start[:_WHITE])
    strong, weak = shaped >= np.quantile(shaped, 0.9), shaped <= np.quantile(shaped, 0.1)
    start[0] = np.log(np.mean(data.power[strong] / (shaped[strong] + 1e-30)))
    start[_WHITE] = np.log(data.power[weak].mean())
    start[_GRAIN], start[_KERNEL_ERROR] = start[_WHITE] - 40, -40
    return _fisher_scoring(data, start, list(range(_WHITE + 1)))


def fit_coloured(data: Periodogram, white: SpectrumFit) -> SpectrumFit:
    start = white.parameters.copy()
    start[_GRAIN], start[_KERNEL_ERROR] = start[_WHITE] + 1, _EXPECTED[_KERNEL_ERROR]
    return _fisher_scoring(data, start, list(range(len(start))))


def _fisher_scoring(data: Periodogram, start: _Array, free: list[int]) -> SpectrumFit:
    lower, upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    lower[_WHITE:] = start[_WHITE:] - 6
    upper[_WIDTH:] = np.log([_WIDEST_GRAIN, _LARGEST_ERROR**2 * data.transfer.mean()])
    theta = start.clip(lower, upper)
    misfit, slopes, residual = _compare(data, theta)
    for _ in range(20):
        prior_gradient = (_PRECISION * (theta - _EXPECTED))[free]
        information = slopes[free] @ slopes[free].T + np.diag(_PRECISION[free] + 0.3)
        step = np.zeros_like(theta)
        step[free] = np.linalg.solve(information, slopes[free] @ residual - prior_gradient)
        before = _cost(data, theta, misfit, free)
        for length in np.array([1, 0.4, 0.1]) / max(1, np.abs(step).max() / 1.5):
            trial = (theta + length * step).clip(lower, upper)
            compared = _compare(data, trial)
            if _cost(data, trial, compared[0], free) < before:
                theta, (misfit, slopes, residual) = trial, compared
                break
        if before - _cost(data, theta, misfit, free) < 0.05:
            break
    return SpectrumFit(theta, misfit)


def _cost(data: Periodogram, theta: _Array, misfit: float, free: list[int]) -> float:
    return len(data.power) * misfit + float((_PRECISION * (theta - _EXPECTED) ** 2)[free].sum()) / 2


def _compare(data: Periodogram, theta: _Array) -> tuple[float, _Array, _Array]:
    """The misfit, the slopes of the model's logarithm, and how far the data lie above the model."""
    white, grain_power, width, error = np.exp(theta[_WHITE:])
    image = np.exp(data.features @ theta[:_WHITE])
    signal, grain = (data.transfer + error) * image, grain_power * np.exp(-width * data.radius**2)
    model = signal + white + grain
    parts = [np.full_like(model, white), grain, -width * data.radius**2 * grain, error * image]
    # A few strong lines, as regular textures make, must not pull the fit.
    ratio = data.power / model
    capped = np.minimum(ratio, _LARGEST_RATIO)
    misfit = np.mean(np.log(model) + capped * (1 + np.log(ratio / capped)))
    return float(misfit), np.vstack([data.features.T * signal, *parts]) / model, capped - 1
