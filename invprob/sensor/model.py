"""The sensor model: what the instrument did to the light, apart from blurring it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.fft import fftfreq, rfftfreq
from torch.nn.functional import avg_pool2d

from invprob.sensor.light import STORED, Light
from invprob.support.statistics import block_means
from invprob.support.tensors import Scalar

# The number of brightnesses at which the growth of the noise is given.
KNOTS = 6


@dataclass(frozen=True)
class Counts:
    """Photon noise: the variance of a value y is (y − offset) / gain + (read_noise / gain)².

    Attributes:
        gain: Photons for each unit of y.
        offset: The value with no light. It is negative if a sky was subtracted.
        read_noise: In photons.
        floor: The even level that the objects lie on, in units of y.
        mean: The mean of y.
    """

    gain: float
    offset: float
    read_noise: float
    floor: float
    mean: float

    def variance(self, level: float) -> float:
        """That of a value at this level, in photons squared."""
        return max(self.gain * (level - self.offset) + self.read_noise**2, 0.0)

    def deviation(self, level: float) -> float:
        """That of a value at this level, in units of y."""
        return math.sqrt(self.variance(level) + 3 / 8) / self.gain

    def stabilised(self, y: Tensor) -> Tensor:
        """Anscombe's transform, after which the noise has a deviation of 1 at every level."""
        return 2 * (self.gain * (y - self.offset) + self.read_noise**2 + 3 / 8).clamp_min(0).sqrt()

    def unstabilised(self, mean: Tensor) -> Tensor:
        """The level whose `stabilised` values have this mean (Mäkitalo and Foi, 2011)."""
        d, root = mean.clamp_min(math.sqrt(1.5)), math.sqrt(1.5)
        photons = d**2 / 4 + root / 4 / d - 11 / 8 / d**2 + 5 / 8 * root / d**3 - 1 / 8
        return (photons - self.read_noise**2) / self.gain + self.offset


@dataclass(frozen=True)
class Noise:
    """Any noise. The defaults describe white noise that is the same at every brightness.

    Attributes:
        level: Its deviation if it is white. Otherwise that of white noise with the same power at
            the frequencies where it competes with the picture.
        profile: Its power relative to that, at equal steps from 0 to √½ cycles a pixel.
        chroma: Its level in the differences between channels, relative to that in their mean. It
            is 0 if all channels have the same noise, as in a toned scan.
        growth: Factors on the level at `KNOTS` brightnesses, if it is a camera's grain.
        span: The first and the last of those brightnesses.
        jpeg_step: The step to which JPEG rounded the lowest frequencies.
        counts: For each channel, if it is photon noise.
        of_kernel: The share of its variance that stands for a kernel's error, and so gathers where
            the picture has strong edges.
    """

    level: float
    profile: tuple[float, ...] = ()
    chroma: float = 1.0
    growth: tuple[float, ...] = ()
    span: tuple[float, float] = (0.0, 1.0)
    jpeg_step: float = 0.0
    counts: tuple[Counts, ...] = ()
    of_kernel: float = 0.0

    @property
    def is_white(self) -> bool:
        return not self.profile and not self.growth

    @property
    def largest(self) -> float:
        """The level of white noise that would cover the luma's, the chroma's and JPEG's."""
        mixed = self.level * math.sqrt(max((1 + 2 * self.chroma**2) / 3, 1))
        return math.hypot(mixed, self.jpeg_step / 3)

    def averaged(self, count: float) -> "Noise":
        """That of the mean of so many pictures."""
        root = math.sqrt(count)
        counts = (
            replace(c, gain=count * c.gain, read_noise=root * c.read_noise) for c in self.counts
        )
        return replace(
            self, level=self.level / root, jpeg_step=self.jpeg_step / root, counts=tuple(counts)
        )


def noise_spectra(noises: Sequence[Noise], grid: tuple[int, ...]) -> Tensor:
    """(B, 1, …): the relative power at each frequency, laid out as `rfft2` lays out `grid`."""
    flat = (1.0,) * len(radii := profile_radii())
    profiles = radii.new_tensor([noise.profile or flat for noise in noises])[:, None]
    place = fftfreq(grid[0], dtype=radii.dtype)[:, None].hypot(rfftfreq(grid[1])) / radii[1]
    below = place.long().clamp_max(len(radii) - 2)
    return torch.lerp(profiles[..., below], profiles[..., below + 1], place - below)


def noise_maps(noises: Sequence[Noise], pictures: Tensor) -> Tensor:
    """(B, 3, H/2, W/2): the level in luma and in chroma at each place, and JPEG's step."""
    rows = [(n.level, n.chroma, n.jpeg_step, *n.span, *(n.growth or [1] * KNOTS)) for n in noises]
    table = pictures.new_tensor(rows)[:, None, None, None]
    level, chroma, step, low, high = table[..., :5].unbind(-1)
    luma = level * (knot_weights(brightness_of(pictures), low, high) * table[..., 5:]).sum(-1)
    return torch.cat([luma, chroma * luma, step.expand_as(luma)], 1)


@dataclass(frozen=True)
class Sensor:
    """All levels are in the units of the stored values.

    Attributes:
        rounding: The deviation of the noise that storing whole numbers added.
        light: The tone curve.
        noise: The noise, rounding included.
        grain: The level of a camera's grain at coarse scales, whatever the blur; 0 if it has none.
        ceiling: The level at which the values were clipped, if they were.
        was_jpeg: Whether they went through JPEG.
    """

    rounding: float = 0.0
    light: Light = STORED
    noise: Noise = Noise(0.0)
    ceiling: float | None = None
    was_jpeg: bool = False
    grain: float = 0.0


def brightness_of(picture: Tensor) -> Tensor:
    """(B, 1, H/2, W/2): the mean of the channels over 6×6 pixels."""
    halved = block_means(picture.mean(1, keepdim=True), 2)
    return avg_pool2d(halved, 3, 1, 1, count_include_pad=False)


def knot_weights(brightness: Tensor, low: Scalar, high: Scalar) -> Tensor:
    """(…, KNOTS), for linear interpolation. Knots lie closer in the shadows, as roots do."""
    place = ((brightness - low) / (high - low + 1e-30)).clamp(0, 1).sqrt() * (KNOTS - 1)
    return (1 - (place[..., None] - torch.arange(KNOTS, device=place.device)).abs()).clamp_min(0)


def profile_radii() -> Tensor:
    return torch.linspace(0, 0.5**0.5, 48, dtype=torch.float64)
