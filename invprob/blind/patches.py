"""Patches of a photograph as the kernel network takes them, and their Wiener estimates."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq
from torch.nn.functional import avg_pool2d, interpolate, pad

from invprob.blind.photograph import CELL, noise_deviation
from invprob.operators.transforms import fast_length, power

# The network was trained on kernels of this radius.
RADIUS = 16
# The Wiener filter's weight on slopes: for the kernel's error, and for each unit of noise.
_LOADING, _LOADING_FOR_NOISE = 0.005, 0.25
_TAPER = 10


class Patches:
    """`layers` (B, P, 4, h, w) are P patches for each of B kernels.

    Their channels are the stored grey, the linear grey, and the shares that are known and
    unclipped. Attributes are (B·P, 2, …), for those two lights; slopes have an axis more.
    """

    def __init__(self, layers: Tensor, radius: int = RADIUS) -> None:
        # Correlations and cepstra are kept on a periodic square of the side `lags`.
        self.radius, self.lags = radius, 4 * radius
        height, width = (side - side % CELL for side in layers.shape[3:])
        self.count, self.size = layers.shape[1], (height, width)
        grey, known, unclipped = layers[..., :height, :width].flatten(0, 1).split([2, 1, 1], 1)
        rows, columns = (fast_length(max(n + 3 * radius // 2, self.lags)) for n in self.size)
        self.grid = rows, columns
        self._grey = padded_periodically(grey, self.grid)
        self._known = pad((known > 0.5).float(), (0, columns - width, 0, rows - height))
        self._spectrum = rfft2(self._grey)
        down, across = (_taper(side, grey.device) for side in self.size)
        self.weight = (-torch.max_pool2d(-known, 3, 1, 1) > 0.5) * down.outer(across)
        self.slopes = self.slopes_of(self._grey)
        energy = (self.slopes.square().mean(2) * (self.weight > 0.2)).clamp_min(1e-12)
        mean = energy.mean((2, 3), keepdim=True)
        # The local contrast, by which everything that the network sees is divided.
        self.contrast = (_smoothed(energy) + 0.02 * mean + 1e-10).sqrt()[:, :, None]
        noise_share = (noise_deviation(grey)[..., None, None].square() / mean).clamp_max(1)
        loading = _LOADING + _LOADING_FOR_NOISE * noise_share
        self._loading = loading * laplacian(self.grid, grey.device)
        self._level = _smoothed(grey[:, 1:].abs()) + 1e-4
        relative = self.slopes / self.contrast
        levels = 2 * grey[:, :1].clamp(0, 2) - 1, self.contrast[:, 0].log() / 2 + 2, 1 - unclipped
        self.fixed = torch.cat([compressed(relative.flatten(1, 2)), *levels, self.weight], 1)
        spectra = self.summed(power(rfft2(relative * self.weight[:, None], self.grid)).sum(2))
        floor = 1e-3 * spectra.mean((2, 3), keepdim=True) + 1e-20
        self.cepstrum = self.correlation((spectra + floor).log())

    def slopes_of(self, pictures: Tensor) -> Tensor:
        """(N, 2, 2, h, w), across and down, for pictures on the larger grid."""
        height, width = self.size
        here = pictures[..., :height, :width]
        across, down = pictures[..., :height, 1 : width + 1], pictures[..., 1 : height + 1, :width]
        return torch.stack([across - here, down - here], 2)

    def summed(self, values: Tensor) -> Tensor:
        """Over the patches of each kernel."""
        return torch.unflatten(values, 0, (-1, self.count)).sum(1)

    def correlation(self, spectrum: Tensor) -> Tensor:
        """Its inverse transform at the short lags, with the origin at index 0."""
        periodic, half = irfft2(spectrum, self.grid), self.lags // 2
        rows = torch.cat([periodic[..., :half, :], periodic[..., -half:, :]], -2)
        return torch.cat([rows[..., :half], rows[..., -half:]], -1)

    def transfer(self, kernels: Tensor) -> Tensor:
        return transfer(kernels, self.grid).repeat_interleave(self.count, 0)[:, None]

    def deconvolved(self, blur: Tensor) -> tuple[Tensor, Tensor]:
        """The slopes of the Wiener estimates, and the linear one over its local mean."""
        inverse = blur.conj() / (power(blur) + self._loading)
        spectrum, smoothing = self._spectrum, inverse * blur
        # What is unknown is filled in with the model's prediction, or its seam would ring.
        for _ in range(2):
            spectrum = rfft2(irfft2(spectrum * smoothing, self.grid).lerp(self._grey, self._known))
        sharp = irfft2(spectrum * inverse, self.grid)
        return self.slopes_of(sharp), sharp[:, 1:, : self.size[0], : self.size[1]] / self._level


def compressed(values: Tensor) -> Tensor:
    """Small values as they are, and large ones by their square root."""
    return values * (values.square() + 1).sqrt().rsqrt()


def transfer(kernel: Tensor, grid: tuple[int, ...]) -> Tensor:
    """The spectrum of a centred kernel, or of each of several."""
    height, width = kernel.shape[-2:]
    placed = pad(kernel, (0, grid[1] - width, 0, grid[0] - height))
    spectrum: Tensor = rfft2(placed.roll((-(height // 2), -(width // 2)), (-2, -1)))
    return spectrum


def padded_periodically(pixels: Tensor, grid: tuple[int, int]) -> Tensor:
    """Lengthened along each axis by a ramp from the last line back to the first."""
    for length in grid:
        ramp = torch.linspace(0, 1, length - pixels.shape[2] + 2, device=pixels.device)[1:-1, None]
        bridge = pixels[:, :, -1:].lerp(pixels[:, :, :1], ramp.to(pixels))
        pixels = torch.cat([pixels, bridge], 2).mT
    return pixels.contiguous()


@lru_cache(32)
@torch.inference_mode(False)
def laplacian(grid: tuple[int, int], device: torch.device) -> Tensor:
    """The spectrum of ∇ᵀ∇."""
    down, across = fftfreq(grid[0], device=device)[:, None], rfftfreq(grid[1], device=device)
    total: Tensor = 4 * ((torch.pi * down).sin() ** 2 + (torch.pi * across).sin() ** 2).float()
    return total


def lag_lengths(grid: tuple[int, int], device: torch.device) -> Tensor:
    """How far each place of a periodic grid is from its origin."""
    down, across = (fftfreq(n, 1 / n, device=device).float() for n in grid)
    return torch.hypot(across, down[:, None])


def _smoothed(planes: Tensor) -> Tensor:
    cells = avg_pool2d(planes, CELL)
    for _ in range(2):
        cells = avg_pool2d(cells, 3, 1, 1, count_include_pad=False)
    return interpolate(cells, scale_factor=CELL, mode="bilinear")


def _taper(length: int, device: torch.device) -> Tensor:
    inward = torch.arange(length, dtype=torch.float32, device=device)
    return (inward.minimum(inward.flip(0)) / _TAPER).clamp_max(1).square()
