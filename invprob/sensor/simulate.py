"""Simulated cameras, film and detectors, from light to file: for training, fitting and tests.

Pictures are (B, 1 or 3, H, W) on the CPU, and light is linear with white at 1. The camera follows
Brooks et al., "Unprocessing Images for Learned Raw Denoising" (2019), with the noise reduction,
sharpening and compression that come after.
"""

import io
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from invprob.sensor.light import SRGB
from invprob.support.chance import log_uniform, uniform
from invprob.support.constants import Constant

LUMA = (0.299, 0.587, 0.114)
# From a typical sensor's colours to sRGB's. Its rows sum to 1, so grey stays grey.
_COLOUR_MATRIX = torch.tensor([[1.8, -0.68, -0.12], [-0.2, 1.55, -0.35], [0.03, -0.56, 1.53]])
# Above this mean, a Gaussian stands in for the Poisson distribution, which is slower to draw from.
_MANY_PHOTONS = 1000


@dataclass(frozen=True)
class Camera:
    """A digital camera. Widths are the deviations of Gaussians, in pixels.

    Attributes:
        electrons: How many a pixel collects at white.
        read_noise: In electrons.
        has_mosaic: Whether each pixel sees one colour, through a Bayer filter.
        balance: The white balance's gains on red and blue.
        colour_mixing: From 0 for a sensor that sees sRGB's own colours, to 1 for a typical one.
        contrast: From 0 for the sRGB curve to 1 for a strong S-curve on top. None leaves the
            light linear and in 16 bits, as a raw developer can.
        chroma_width: The smoothing of colour.
        luma_width: Noise reduction works on the detail that is finer than this.
        luma_smoothing: The share of that detail which it removes, where the detail is weak.
        sharpening: The amount of an unsharp mask.
        sharpening_width: Its width.
        quality: JPEG's, or None for no compression.
        halves_chroma: Whether JPEG keeps colour at half the resolution.
    """

    electrons: float = 3000.0
    read_noise: float = 2.5
    has_mosaic: bool = True
    balance: tuple[float, float] = (2.0, 1.6)
    colour_mixing: float = 1.0
    contrast: float | None = 0.0
    chroma_width: float = 1.5
    luma_width: float = 0.8
    luma_smoothing: float = 0.0
    sharpening: float = 0.0
    sharpening_width: float = 1.0
    quality: int | None = 95
    halves_chroma: bool = True

    @classmethod
    def random(cls, rng: torch.Generator, electrons: tuple[float, float] = (100, 20_000)) -> Self:
        """A phone or a camera, at any sensitivity within that range."""
        warmth = uniform(rng, -0.35, 0.35)
        return cls(
            electrons=log_uniform(rng, *electrons),
            read_noise=log_uniform(rng, 1, 5),
            has_mosaic=uniform(rng) < 0.92,
            balance=(1.9 * math.exp(-warmth), 1.75 * math.exp(warmth)),
            colour_mixing=uniform(rng, 0.4, 1.25),
            contrast=uniform(rng) * (uniform(rng) < 0.7),
            chroma_width=log_uniform(rng, 0.5, 5) * (uniform(rng) < 0.85),
            luma_width=log_uniform(rng, 0.5, 2),
            luma_smoothing=uniform(rng, 0.4, 1) * (uniform(rng) < 0.75),
            sharpening=uniform(rng, 0.2, 1.3) * (uniform(rng) < 0.6),
            sharpening_width=log_uniform(rng, 0.7, 1.8),
            quality=round(100 - log_uniform(rng, 1, 22)) if uniform(rng) < 0.7 else None,
            halves_chroma=uniform(rng) < 0.6,
        )

    def photograph(self, light: Tensor, rng: torch.Generator) -> Tensor:
        """The values in the file, from 0 to 1."""
        return self.stored(self.develop(light, rng))

    def develop(self, light: Tensor, rng: torch.Generator | None = None) -> Tensor:
        """The picture before it is stored. Without `rng` it has no noise: it is the truth."""
        is_colour = light.shape[1] == 3
        matrix = (
            torch.eye(3).lerp(_COLOUR_MATRIX, self.colour_mixing) if is_colour else torch.eye(1)
        )
        gains = torch.tensor([self.balance[0], 1, self.balance[1]] if is_colour else [1.0])
        raw = _mixed(light, matrix.inverse() / gains[:, None]).clamp_min(0)
        if rng is not None:
            raw = Detector(read_noise=self.read_noise).record(self.electrons * raw, rng)
            raw /= self.electrons
        raw = (raw * gains.view(-1, 1, 1)).clamp_max(1)
        linear = _mixed(demosaiced(raw) if self.has_mosaic and is_colour else raw, matrix)
        if self.contrast is None:
            return linear.clamp(0, 1)
        values = SRGB.to_stored(linear.clamp_max(1))
        values = values.lerp(values * values * (3 - 2 * values), 0.7 * self.contrast)
        luma = luma_of(values)
        chroma = smoothed(values - luma, self.chroma_width)
        if self.luma_smoothing:
            luma = self._with_less_noise(luma)
        if self.sharpening:
            luma = luma + self.sharpening * (luma - smoothed(luma, self.sharpening_width))
        return (luma + chroma).clamp(0, 1)

    def _with_less_noise(self, luma: Tensor) -> Tensor:
        """Weak detail is shrunk in two bands, and less in the coarser one."""
        fine, coarse = (smoothed(luma, factor * self.luma_width) for factor in (1, 2.5))
        for detail, share, weak in ((luma - fine, 1, 1.5), (fine - coarse, 0.6, 0.15)):
            # At mid-grey the noise's variance is about 0.25 / electrons.
            strength = smoothed(detail.square(), 0.8) * (self.electrons / weak)
            luma = luma - share * self.luma_smoothing * detail / (1 + strength)
        return luma

    def stored(self, picture: Tensor) -> Tensor:
        if self.contrast is None:
            return rounded(picture, 65535)
        if self.quality is None:
            return rounded(picture)
        return through_jpeg(picture, self.quality, self.halves_chroma)


@dataclass(frozen=True)
class Detector:
    """A scientific detector, which stores offset + electrons / gain, up to `ceiling`.

    `hot_share` of its pixels are stuck at the ceiling, or if there is none, far above the rest.
    """

    gain: float = 1.0
    read_noise: float = 0.0
    offset: float = 0.0
    ceiling: float = math.inf
    hot_share: float = 0.0

    def record(self, photons: Tensor, rng: torch.Generator) -> Tensor:
        """`photons` are the expected counts, with any number of axes."""
        normal = torch.randn(photons.shape, generator=rng, dtype=photons.dtype)
        if float(photons.mean()) > _MANY_PHOTONS or self.read_noise >= 1:
            electrons = photons + (photons + self.read_noise**2).sqrt() * normal
        else:
            electrons = torch.poisson(photons, rng) + self.read_noise * normal
        values = self.offset + electrons / self.gain
        if self.hot_share:
            is_hot = torch.rand(photons.shape, generator=rng) < self.hot_share
            values[is_hot] = min(self.ceiling, 4 * float(values.max()))
        return values.clamp_max(self.ceiling)


def film_grain(picture: Tensor, rng: torch.Generator) -> Tensor:
    """Random grain for stored values: strongest in the mid-tones, and grey or of three dyes."""
    count, channels, *sides = picture.shape
    shared = uniform(rng) if uniform(rng) < 0.5 else 1.0
    grey, dyes = (torch.randn(count, n, *sides, generator=rng) for n in (1, channels))
    grain = smoothed(shared**0.5 * grey + (1 - shared) ** 0.5 * dyes, log_uniform(rng, 0.3, 1.3))
    tone = luma_of(picture).clamp(0.02, 0.98)
    weight = (4 * tone * (1 - tone)) ** uniform(rng, 0, 0.6)
    return log_uniform(rng, 2, 20) / 255 * weight * grain / grain.std()


def demosaiced(raw: Tensor) -> Tensor:
    """Sampled by a Bayer filter, and interpolated along the edges (Hamilton and Adams, 1997)."""
    rows, columns = (torch.arange(side) % 2 for side in raw.shape[2:])
    sites = (rows[:, None] + columns == torch.arange(3).view(3, 1, 1)).to(raw.dtype)
    mosaic = (raw * sites).sum(1, keepdim=True)
    estimates, roughness = [], []
    for dim, margins in ((2, (0, 0, 2, 2)), (3, (2, 2, 0, 0))):
        wide = pad(mosaic, margins, "reflect")
        a, b, c, d, e = (wide.narrow(dim, start, raw.shape[dim]) for start in range(5))
        estimates.append((b + d) / 2 + (2 * c - a - e) / 4)
        roughness.append(((b - d).abs() + (2 * c - a - e).abs()).square() + 1e-12)
    between = estimates[0].lerp(estimates[1], roughness[0] / (roughness[0] + roughness[1]))
    green = between.lerp(mosaic, sites[1])
    wide = pad((mosaic - green) * sites, (1, 1, 1, 1), "reflect")
    wide = wide[..., 1:-1] + (wide[..., 2:] + wide[..., :-2]) / 2
    return green + wide[..., 1:-1, :] + (wide[..., 2:, :] + wide[..., :-2, :]) / 2


def through_jpeg(picture: Tensor, quality: int, halves_chroma: bool = True) -> Tensor:
    decoded = []
    for pixels in (255 * picture).round().clamp(0, 255).byte().permute(0, 2, 3, 1).cpu():
        image, file = Image.fromarray(pixels.squeeze(2).numpy()), io.BytesIO()
        image.save(file, "JPEG", quality=quality, subsampling=2 * halves_chroma)
        decoded.append(np.atleast_3d(np.array(Image.open(file))))
    return torch.from_numpy(np.stack(decoded)).permute(0, 3, 1, 2).contiguous().to(picture) / 255


def jpeg_step(quality: int | None) -> float:
    """About the step, of 1, to which JPEG's standard table rounds the lowest frequencies."""
    if quality is None:
        return 0.0
    return max(12 * (50 / quality if quality < 50 else 2 - quality / 50), 1) / 255


def rounded(picture: Tensor, white: int = 255) -> Tensor:
    return (white * picture).round().clamp(0, white) / white


_LUMA_WEIGHTS = Constant(torch.tensor(LUMA, dtype=torch.float64, device="cpu").view(3, 1, 1))


def luma_of(picture: Tensor) -> Tensor:
    if picture.shape[-3] != 3:
        return picture.mean(-3, keepdim=True)
    return (picture * _LUMA_WEIGHTS.like(picture)).sum(-3, keepdim=True)


def smoothed(picture: Tensor, width: float) -> Tensor:
    """Under a Gaussian of this deviation, with mirrored borders."""
    return torch.from_numpy(
        ndimage.gaussian_filter(picture.numpy(), width, mode="mirror", truncate=2.5, axes=(2, 3))
    )


def _mixed(picture: Tensor, matrix: Tensor) -> Tensor:
    return (matrix.to(picture) @ picture.flatten(2)).view(picture.shape)
