"""The sensor model: what the instrument did to the light, apart from blurring it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import fftfreq
from torch.nn.functional import avg_pool2d

from invprob.operators.transforms import Fourier
from invprob.sensor.light import STORED, Light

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

    def spectrum(self, grid: tuple[int, ...]) -> Tensor:
        """The relative power at each frequency, laid out as `fft2` lays out `grid`."""
        if not self.profile:
            return torch.ones(grid, dtype=torch.float64)
        profile = torch.tensor(self.profile, dtype=torch.float64)
        radius = fftfreq(grid[0], dtype=profile.dtype)[:, None].hypot(fftfreq(grid[1]))
        place = radius * ((len(profile) - 1) / 0.5**0.5)
        below = place.long().clamp_max(len(profile) - 2)
        return torch.lerp(profile[below], profile[below + 1], place - below)

    def filtered(self, values: Tensor, exponent: float) -> Tensor:
        """`values`, filtered by this power of the spectrum."""
        if not self.profile:
            return values
        grid = values.shape[2:]
        gain = self.spectrum(grid)[:, : grid[1] // 2 + 1] ** exponent
        return Fourier(grid).filter(gain.to(values.dtype).to(values.device))(values)

    def maps(self, picture: Tensor) -> Tensor:
        """(B, 3, H/2, W/2): the level in luma and in chroma at each place, and JPEG's step."""
        brightness = brightness_of(picture)
        luma = torch.full_like(brightness, self.level)
        if self.growth:
            luma *= knot_weights(brightness, self.span) @ picture.new_tensor(self.growth)
        return torch.cat([luma, self.chroma * luma, torch.full_like(luma, self.jpeg_step)], 1)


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
        has_mosaic: Whether each pixel saw one colour, through a Bayer filter.
    """

    rounding: float = 0.0
    light: Light = STORED
    noise: Noise = Noise(0.0)
    ceiling: float | None = None
    was_jpeg: bool = False
    has_mosaic: bool = False
    grain: float = 0.0


def brightness_of(picture: Tensor) -> Tensor:
    """(B, 1, H/2, W/2): the mean of the channels over 6×6 pixels."""
    halved = avg_pool2d(picture.mean(1, keepdim=True), 2)
    return avg_pool2d(halved, 3, 1, 1, count_include_pad=False)


def knot_weights(brightness: Tensor, span: tuple[float, float]) -> Tensor:
    """(…, KNOTS), for linear interpolation. Knots lie closer in the shadows, as roots do."""
    low, high = span
    place = ((brightness - low) / max(high - low, 1e-30)).clamp(0, 1).sqrt() * (KNOTS - 1)
    return (1 - (place[..., None] - torch.arange(KNOTS, device=place.device)).abs()).clamp_min(0)


def profile_radii() -> Tensor:
    return torch.linspace(0, 0.5**0.5, 48, dtype=torch.float64)
