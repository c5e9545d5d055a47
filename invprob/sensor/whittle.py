"""The noise of a blurred image, from the frequencies that the blur suppresses.

The periodogram is fitted (Whittle, 1953) with (|K|² + κ)·S + white + grain·exp(−width·f²). S is a
smooth image spectrum. The grain is noise that demosaicing, denoising or resizing has smoothed. κ
takes up the small error of a measured kernel, which would otherwise be read as grain.
"""

from collections.abc import Callable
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
# So many kernels of a field stand for all of it.
_MOST_KERNELS = 128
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
    return np.stack([octave**0, octave, octave**2, *turning, radius**2])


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
        features[3:6] = 0
        found: _Array = np.exp(np.einsum("i,ij", self.parameters[:_WHITE], features))
        return found


def periodograms(pieces: Tensor, kernels: Tensor) -> list[Periodogram | None]:
    """Each picture's mean over its `pieces` (B, N, C, H, W); None where nothing can be told.

    `kernels` is (B or 1, K, h, w), for K channels or places.
    """
    planes, shape = pieces.flatten(1, 2), pieces.shape[3:]
    if max(shape) < 16 or shape.numel() < 64:
        return [None] * len(pieces)
    counted = planes.amax((2, 3), keepdim=True) > planes.amin((2, 3), keepdim=True)
    window = taper(planes, 0.7)
    spectra = power(rfft2((planes - planes.mean((2, 3), keepdim=True)).mul_(window)))
    measured = (
        (spectra.mul_(counted).sum(1) / counted.sum(1) / window.square().sum()).cpu().double()
    )
    kernels = kernels[:, :: kernels.shape[1] // _MOST_KERNELS + 1]
    # The window smears the kernel's zeros just as it smears the data's.
    kernel_lags, window_lags = (
        irfft2(power(rfft2(t, s=shape)).mean(-3), s=shape)
        for t in (kernels.cpu().double(), taper(measured.new_empty(shape), 0.7)[None])
    )
    transfer = rfft2(kernel_lags * window_lags / window_lags[0, 0]).real.clamp_min(0)
    down, across = torch.broadcast_tensors(fftfreq(shape[0])[:, None], rfftfreq(shape[1]))
    radius, angle = down.hypot(across).double(), down.atan2(across).double()
    band = radius > max(LOWEST_FREQUENCY, 2 / min(side for side in shape if side >= 16))
    stride = max(1, int(band.sum()) // _MOST_FREQUENCIES) | 1
    chosen = band.flatten().nonzero()[::stride, 0]
    powers, gains, radii, angles = (
        t.flatten(-2)[..., chosen].numpy()
        for t in (measured + 1e-30, transfer.expand_as(measured), radius, angle)
    )
    features = _features(radii, angles)
    return [
        None if np.isnan(own[0]) else Periodogram(own, gain, radii, features)
        for own, gain in zip(powers, gains, strict=True)
    ]


def fit_white(data: Periodogram) -> SpectrumFit:
    """With no grain, and no error in the kernel."""
    start = _EXPECTED.copy()
    shaped = data.transfer * np.exp(np.einsum("i,ij", start[:_WHITE], data.features))
    ranked = np.sort(shaped)
    strong, weak = shaped >= ranked[-1 - len(ranked) // 10], shaped <= ranked[len(ranked) // 10]
    start[0] = np.log(np.mean(data.power[strong] / (shaped[strong] + 1e-30)))
    start[_WHITE] = np.log(data.power[weak].mean())
    start[_GRAIN], start[_KERNEL_ERROR] = start[_WHITE] - 40, -40
    return _fisher_scoring(data, start, _WHITE + 1)


def fit_coloured(data: Periodogram, white: SpectrumFit) -> SpectrumFit:
    start = white.parameters.copy()
    start[_GRAIN], start[_KERNEL_ERROR] = start[_WHITE] + 1, _EXPECTED[_KERNEL_ERROR]
    return _fisher_scoring(data, start, len(start))


def _fisher_scoring(data: Periodogram, start: _Array, free: int) -> SpectrumFit:
    """Newton's method with the expected Hessian, on the first `free` parameters.

    It works in float32, in units of the first guess at the white noise. NumPy's matrix products
    would start threads that only wait, so it has none.
    """
    lower, upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    lower[_WHITE:] = start[_WHITE:] - 6
    upper[_WIDTH:] = np.log([_WIDEST_GRAIN, _LARGEST_ERROR**2 * data.transfer.mean()])
    unit = start[_WHITE] * np.isin(np.arange(len(start)), (0, _WHITE, _GRAIN))
    arrays = data.power / np.exp(unit[0]), data.transfer, data.radius**2, data.features
    measured, transfer, squares, features = (array.astype(np.float32) for array in arrays)

    def compare(theta: _Array) -> tuple[float, float, Callable[[], Tensor]]:
        """The cost, the misfit, and the slopes of the model's logarithm above the residual."""
        scaled = (theta - unit).astype(np.float32)
        white, strength, width, error = np.exp(scaled[_WHITE:])
        image = np.exp(np.einsum("i,ij", scaled[:_WHITE], features))
        signal, grain = (transfer + error) * image, strength * np.exp(-width * squares)
        inverse = 1 / (signal + white + grain)
        # A few strong lines, as regular textures make, must not pull the fit.
        capped = np.minimum(ratio := measured * inverse + 1e-30, _LARGEST_RATIO)
        misfit = unit[0] + np.mean(
            capped * (1 + np.log(ratio / capped)) - np.log(inverse), dtype=float
        )

        def slopes() -> Tensor:
            parts = [white, grain, -width * squares * grain, error * image][: free - _WHITE]
            rows = features * (signal * inverse), *(part * inverse for part in parts), capped - 1
            return torch.from_numpy(np.vstack(rows))

        prior = (_PRECISION * (theta - _EXPECTED) ** 2)[:free].sum() / 2
        return len(measured) * misfit + prior, misfit, slopes

    theta = start.clip(lower, upper)
    cost, misfit, slopes = compare(theta)
    for _ in range(20):
        products, before = ((rows := slopes())[:-1] @ rows.T).double().numpy(), cost
        gradient = products[:, -1] - (_PRECISION * (theta - _EXPECTED))[:free]
        step = np.zeros_like(theta)
        step[:free] = np.linalg.solve(products[:, :-1] + np.diag(_PRECISION[:free] + 0.3), gradient)
        for length in np.array([1, 0.4, 0.1]) / max(1, np.abs(step).max() / 1.5):
            trial = (theta + length * step).clip(lower, upper)
            if (compared := compare(trial))[0] < before:
                theta, (cost, misfit, slopes) = trial, compared
                break
        if before - cost < 0.05:
            break
    return SpectrumFit(theta, misfit)
