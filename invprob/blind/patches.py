"""Patches of a photograph as the kernel network takes them, and their Wiener estimates."""

from functools import cache

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq
from torch.nn.functional import avg_pool2d, interpolate, pad

from invprob.blind.canvas import padded_periodically, transfer
from invprob.operators.transforms import fast_length, power

# The network was trained on kernels of this radius. A patch's sides are multiples of `CELL`.
RADIUS, CELL = 16, 8
# A patch whose stored grey has a lower deviation is blank. The network has seen none.
LEAST_CONTRAST = 0.008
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
        self.count, self.size = layers.shape[1], (layers.shape[3], layers.shape[4])
        grey, known, unclipped = layers.flatten(0, 1).split([2, 1, 1], 1)
        height, width = self.size
        rows, columns = (fast_length(max(n + 3 * radius // 2, self.lags)) for n in self.size)
        self.grid = rows, columns
        self._grey = padded_periodically(
            padded_periodically(grey, 2, self.grid[0]), 3, self.grid[1]
        )
        self._known = pad(
            (known > 0.5).float(), (0, self.grid[1] - width, 0, self.grid[0] - height)
        )
        self._spectrum = rfft2(self._grey)
        self.weight = (-torch.max_pool2d(-known, 3, 1, 1) > 0.5) * _taper(height).outer(
            _taper(width)
        )
        self.slopes = self.slopes_of(self._grey)
        energy = (self.slopes.square().mean(2) * (self.weight > 0.2)).clamp_min(1e-12)
        mean = energy.mean((2, 3), keepdim=True)
        # The local contrast, by which everything that the network sees is divided.
        self.contrast = (_smoothed(energy) + 0.02 * mean + 1e-10).sqrt()[:, :, None]
        noise = grey.diff(dim=2).diff(dim=3)[..., ::3, ::3].abs().flatten(2).median(2).values / 1.35
        noise_share = (noise[..., None, None].square() / mean).clamp_max(1)
        self._loading = (_LOADING + _LOADING_FOR_NOISE * noise_share) * laplacian(self.grid)
        self._level = _smoothed(grey[:, 1:].abs()) + 1e-4
        relative = self.slopes / self.contrast
        self.fixed = torch.cat(
            [
                compressed(relative.flatten(1, 2)),
                2 * grey[:, :1].clamp(0, 2) - 1,
                self.contrast[:, 0].log() / 2 + 2,
                1 - unclipped,
                self.weight,
            ],
            1,
        )
        spectra = self.summed(power(rfft2(relative * self.weight[:, None], self.grid)).sum(2))
        floor = 1e-3 * spectra.mean((2, 3), keepdim=True) + 1e-20
        self.cepstrum = self.near_origin(irfft2((spectra + floor).log(), self.grid))

    def slopes_of(self, pictures: Tensor) -> Tensor:
        """(N, 2, 2, h, w), across and down, for pictures on the larger grid."""
        height, width = self.size
        here = pictures[..., :height, :width]
        across, down = pictures[..., :height, 1 : width + 1], pictures[..., 1 : height + 1, :width]
        return torch.stack([across - here, down - here], 2)

    def summed(self, values: Tensor) -> Tensor:
        """Over the patches of each kernel."""
        return torch.unflatten(values, 0, (-1, self.count)).sum(1)

    def near_origin(self, periodic: Tensor) -> Tensor:
        """The short lags, still with the origin at index 0."""
        half = self.lags // 2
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


@cache
@torch.inference_mode(False)
def laplacian(grid: tuple[int, int]) -> Tensor:
    down, across = ((torch.pi * f).sin().square() for f in (fftfreq(grid[0]), rfftfreq(grid[1])))
    total: Tensor = (4 * (down[:, None] + across)).float()
    return total


def _smoothed(planes: Tensor) -> Tensor:
    cells = avg_pool2d(planes, CELL)
    for _ in range(2):
        cells = avg_pool2d(cells, 3, 1, 1, count_include_pad=False)
    return interpolate(cells, scale_factor=CELL, mode="bilinear")


def _taper(length: int) -> Tensor:
    inward = torch.arange(length, dtype=torch.float32)
    return (inward.minimum(inward.flip(0)) / _TAPER).clamp_max(1).square()
