"""Clean patches as cameras, film and codecs spoil them, and the loss on their estimates."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from invprob.sensor.grain import measured_grain
from invprob.sensor.light import SRGB
from invprob.sensor.model import Noise, noise_maps
from invprob.sensor.simulate import (
    Camera,
    film_grain,
    jpeg_step,
    luma_of,
    rounded,
    smoothed,
    through_jpeg,
)
from invprob.support.chance import below, log_uniform, uniform
from invprob.training.denoiser.noisy import as_colour, grey_flags, root_mean_square

# A patch is this much larger than what the network sees, so that JPEG's blocks can lie anywhere.
MARGIN = 16
# The deviation of the logarithm of the levels that the network is told: an estimate's error.
_LEVEL_ERROR = 0.22


class DegradedSample(NamedTuple):
    """A picture (1, C, H, W): as it should be, before it was stored, and in its file."""

    truth: Tensor
    noisy: Tensor
    stored: Tensor
    quality: int | None = None


class CameraBatch(NamedTuple):
    """The truth, and the arguments of `Network.without_grain`."""

    clean: Tensor
    noisy: Tensor
    levels: Tensor
    is_grey: Tensor


Source: TypeAlias = Callable[[Tensor, torch.Generator], DegradedSample]


def photographed(x: Tensor, rng: torch.Generator) -> DegradedSample:
    camera, light = Camera.random(rng, (70, 12_000)), SRGB.to_linear(through_a_lens(x, rng))
    if uniform(rng) < 0.1:
        camera = dataclasses.replace(camera, contrast=None, quality=None)
    truth, noisy = camera.develop(light), camera.develop(light, rng)
    if uniform(rng) < 0.2:
        # Resized, or from a sensor with more pixels than its grain can use.
        truth, noisy = _enlarged(torch.cat([truth, noisy]), uniform(rng, 1, 1.7)).split(1)
    if camera.contrast is not None and uniform(rng) < 0.3:
        # Saved again by an editor or a messenger, which hides the finest noise.
        camera = dataclasses.replace(camera, quality=round(100 - log_uniform(rng, 12, 50)))
    return DegradedSample(truth, noisy, camera.stored(noisy), camera.quality)


def compressed(x: Tensor, rng: torch.Generator) -> DegradedSample:
    x = through_a_lens(x, rng) if uniform(rng) < 0.1 else x.clamp(0, 1)
    quality = round(log_uniform(rng, 8, 80))
    return DegradedSample(x, x, through_jpeg(x, quality, uniform(rng) < 0.85), quality)


def scanned(x: Tensor, rng: torch.Generator) -> DegradedSample:
    """Film, which may be grey and toned."""
    x = through_a_lens(x, rng)
    if uniform(rng) < 0.35:
        x = luma_of(x) * (0.7 + 0.3 * torch.rand(1, x.shape[1], 1, 1, generator=rng))
    return maybe_compressed(x, (x + film_grain(x, rng)).clamp(0, 1), rng)


def with_white_noise(x: Tensor, rng: torch.Generator) -> DegradedSample:
    noise = log_uniform(rng, 1, 40) / 255 * torch.randn(x.shape, generator=rng)
    return maybe_compressed(x.clamp(0, 1), (x + noise).clamp(0, 1), rng)


def maybe_compressed(truth: Tensor, noisy: Tensor, rng: torch.Generator) -> DegradedSample:
    if below(rng, 2):
        return DegradedSample(truth, noisy, rounded(noisy))
    quality = round(100 - log_uniform(rng, 2, 40))
    return DegradedSample(truth, noisy, through_jpeg(noisy, quality, uniform(rng) < 0.7), quality)


def through_a_lens(x: Tensor, rng: torch.Generator) -> Tensor:
    """Published pictures are sharper, brighter and more colourful than a sensor's own pixels."""
    x = _enlarged(x, log_uniform(rng, 1, 3)) if uniform(rng) < 0.7 else x
    x = smoothed(x, log_uniform(rng, 0.4, 2)) if uniform(rng) < 0.6 else x
    x = x.lerp(luma_of(x), uniform(rng, 0, 0.5))
    return (uniform(rng, 0, 0.08) + uniform(rng, 0.35, 1.05) * x).clamp(0, 1)


def _enlarged(x: Tensor, factor: float) -> Tensor:
    height, width = x.shape[2:]
    part = x[..., : round(height / factor), : round(width / factor)]
    return interpolate(part, (height, width), mode="bicubic")


SOURCES: dict[Source, float] = {
    photographed: 0.68,
    compressed: 0.2,
    scanned: 0.08,
    with_white_noise: 0.04,
}


def random_source(chances: dict[Source, float], rng: torch.Generator) -> Source:
    return list(chances)[
        int(torch.multinomial(torch.tensor([*chances.values()]), 1, generator=rng))
    ]


def camera_batch(patches: Sequence[Tensor], rng: torch.Generator) -> CameraBatch:
    """The patches lose `MARGIN`."""
    cleans, noisies, levels = [], [], []
    for patch in patches:
        spoilt = random_source(SOURCES, rng)(patch[None], rng)
        is_on_grid = uniform(rng) < 0.6
        top, left = (8 if is_on_grid else 4 + below(rng, 8) for _ in range(2))
        side = patch.shape[1] - MARGIN
        truth, noisy, stored = (p[..., top : top + side, left : left + side] for p in spoilt[:3])
        cleans.append(truth[0])
        noisies.append(stored[0])
        noise = _misjudged(measured_grain(noisy - truth, stored), spoilt.quality, rng)
        levels.append(noise_maps([noise], stored))
    return CameraBatch(as_colour(cleans), as_colour(noisies), torch.cat(levels), grey_flags(cleans))


def _misjudged(noise: Noise, quality: int | None, rng: torch.Generator) -> Noise:
    level, chroma, step, growth = (_LEVEL_ERROR * torch.randn(4, generator=rng)).exp().tolist()
    # An estimate leans towards an even level, and can miss a slight compression.
    curve = tuple(factor ** (0.75 * growth) for factor in noise.growth)
    is_missed = (quality or 0) > 85 and uniform(rng) < 0.3
    return dataclasses.replace(
        noise,
        level=noise.level * level + log_uniform(rng, 0.1, 1.5) / 255,
        chroma=noise.chroma * chroma,
        growth=curve,
        jpeg_step=0.0 if is_missed else jpeg_step(quality) * step,
    )


def camera_loss(estimate: Tensor, batch: CameraBatch) -> Tensor:
    """Nearly the mean of −PSNR. The offset stops patches with next to no noise from ruling."""
    return (1 + root_mean_square(estimate - batch.clean) / 0.004).log().mean()
