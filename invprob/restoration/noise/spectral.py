"""The noise level of a blurred image, from the frequencies that the blur suppresses."""

import math

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq

from invprob.restoration.windows import SEGMENT, segments, taper


def spectral_floor(y: Tensor, kernel: Tensor, below: float = 1.0) -> float:
    """Fit the periodogram with |K|²·S + σ², for a smooth image spectrum S (Whittle, 1953).

    Only frequencies `below` this many cycles a pixel count. Infinite where nothing can be told.
    """
    planes = segments(y, max(SEGMENT, 4 * max(kernel.shape))).flatten(0, 1).cpu().double()
    planes = planes[planes.amax((1, 2)) > planes.amin((1, 2))]
    if not len(planes) or min(y.shape[2:]) < 16:
        return math.inf
    shape, window = planes.shape[1:], taper(planes, 0.7)
    spectra = rfft2((planes - planes.mean((1, 2), keepdim=True)) * window)
    power = torch.view_as_real(spectra).square().sum(-1).mean(0) / window.square().sum()
    # The window smears the kernel's zeros just as it smears the data's.
    kernel_lags, window_lags = (
        irfft2(rfft2(t, s=shape).abs().square(), s=shape) for t in (kernel.cpu().double(), window)
    )
    transfer = rfft2(kernel_lags * window_lags / window_lags[0, 0]).real.clamp_min(0)
    down, across = torch.broadcast_tensors(fftfreq(shape[0])[:, None], rfftfreq(shape[1]))
    radius, angle = down.hypot(across).double(), down.atan2(across).double()
    octave = (radius.clamp_min(1e-6) / 0.2).log()
    terms = [octave**0, octave, octave**2, (2 * angle).cos(), (2 * angle).sin(), (4 * angle).cos()]
    band = (radius > max(0.03, 2 / min(shape))) & (radius < below)
    return _fit_floor(power[band], transfer[band], torch.stack(terms, -1)[band])


def _fit_floor(power: Tensor, transfer: Tensor, features: Tensor) -> float:
    """σ, by Fisher scoring with a weak prior on S."""
    stride = max(1, len(power) // 8000) | 1
    power, transfer, features = power[::stride] + 1e-30, transfer[::stride], features[::stride]
    # The parameters are S's coefficients, then log σ². Photographs fall about as 1/f^2.6.
    expected = power.new_tensor([0, -2.6, -0.15, 0, 0, 0, 0])
    precision = power.new_tensor([1e-6, 100, 1000, 10, 10, 10, 1e-6])
    shaped = transfer * (features @ expected[:-1]).exp()
    theta, strong = expected.clone(), shaped >= shaped.quantile(0.9)
    theta[0] = (power[strong] / (shaped[strong] + 1e-30)).mean().log()
    theta[-1] = power[shaped <= shaped.quantile(0.1)].mean().log()
    lowest = theta[-1] - 4
    for _ in range(25):
        signal, floor = transfer * (features @ theta[:-1]).exp(), theta[-1].exp()
        model = (signal + floor)[:, None]
        slopes = torch.cat([features * signal[:, None], floor.expand_as(model)], 1) / model
        # A few strong lines, as regular textures make, must not pull the fit.
        surprise = (power / model[:, 0] - 1).clamp_max(6)
        information = slopes.T @ slopes + precision.diag()
        step = torch.linalg.solve(information, slopes.T @ surprise - precision * (theta - expected))
        theta += step / step.abs().max().clamp_min(1)
        theta[-1].clamp_(min=lowest)
        if step.abs().max() < 2e-3:
            break
    return math.exp(theta[-1] / 2)
