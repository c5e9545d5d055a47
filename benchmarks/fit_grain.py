"""Fit the network of invprob/sensor/grain.py on simulated pictures, and write its weights.

python -m benchmarks.fit_grain PICTURES CACHE OUT
"""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn.functional import cross_entropy, interpolate, smooth_l1_loss

from invprob.operators.convolution import Blur
from invprob.sensor.grain import FAINTEST, FORMAT, GrainNetwork, Kind, describe, measured_grain
from invprob.sensor.light import SRGB
from invprob.sensor.simulate import Detector, jpeg_step, luma_of, rounded, smoothed, through_jpeg
from invprob.support.chance import below, log_uniform, uniform
from invprob.training.denoiser import cameras
from invprob.training.denoiser.blurs import random_kernel
from invprob.training.denoiser.cameras import DegradedSample, through_a_lens
from invprob.training.denoiser.pictures import load_pictures, random_patch
from invprob.training.descent import arguments, descend, initialised
from invprob.training.simulations import Record, cached

_SIDE, _BATCH, _CASES, _STEPS, _HELD_OUT = 192, 48, 36_000, 38_000, 600
# The label of a picture with no noise, which is of every kind.
_ANY = -100


def _scene(x: Tensor, rng: torch.Generator) -> Tensor:
    """A drawing; the picture as it is, or soft, or nearly flat; or lights on a dark field."""
    draw = uniform(rng)
    if draw < 0.07:
        return _drawing(x.shape, rng)
    if draw < 0.48:
        return x.clamp(0, 1)
    if draw < 0.8:
        return through_a_lens(x, rng) if draw < 0.73 else x.lerp(x.mean(), uniform(rng, 0.8, 1))
    points = torch.rand(x.shape, generator=rng) < log_uniform(rng, 5e-4, 1e-2)
    outlines = (x - smoothed(x, 2) - 0.03).clamp_min(0)
    lights = points * torch.rand(x.shape, generator=rng) ** 2 if draw < 0.92 else outlines
    lights = smoothed(lights, log_uniform(rng, 0.8, 3))
    return lights / lights.max().clamp_min(1e-6) + log_uniform(rng, 1e-4, 0.1) * below(rng, 2)


def _drawing(shape: torch.Size, rng: torch.Generator) -> Tensor:
    """Shapes, lines and letters in flat colours, as in pixel art or a screenshot."""
    side = shape[2] * (1 + below(rng, 2))

    def colour() -> tuple[int, ...]:
        return tuple(below(rng, 256) for _ in range(3))

    image = Image.new("RGB", (side, side), (colour(), "white", "black")[below(rng, 3)])
    draw = ImageDraw.Draw(image)
    if is_page := uniform(rng) < 0.3:
        height, ink = 8 + below(rng, 16), colour() if below(rng, 2) else (220, 220, 220)
        for top in range(0, side, round(height * uniform(rng, 1.1, 2))):
            words = "".join(chr(97 + below(rng, 26)) if below(rng, 6) else " " for _ in range(90))
            draw.text((4, top), words[: 10 + below(rng, 99)], ink, font_size=height)
    for _ in range(0 if is_page else round(log_uniform(rng, 5, 300))):
        left, top, size = below(rng, side), below(rng, side), round(log_uniform(rng, 4, side / 2))
        box, kind = (left, top, left + size, top + below(rng, 2 * size)), below(rng, 4)
        if kind == 0:
            letters = "".join(chr(48 + below(rng, 70)) for _ in range(size))
            draw.text((left, top), letters, colour(), font_size=9 + below(rng, 12))
        elif kind == 1:
            draw.line(box, colour(), 1 + below(rng, 2))
        else:
            (draw.ellipse, draw.rectangle)[kind - 2](box, colour(), colour(), below(rng, 3))
    x = torch.from_numpy(np.array(image.resize((shape[2], shape[3])))).permute(2, 0, 1)[None] / 255
    return x if shape[1] == 3 else luma_of(x)


def _clean(x: Tensor, rng: torch.Generator) -> DegradedSample:
    x = rounded(_drawing(x.shape, rng) if uniform(rng) < 0.25 else _scene(x, rng))
    return DegradedSample(x, x, x)


def _granular(x: Tensor, rng: torch.Generator) -> DegradedSample:
    """Sand, gravel or asphalt. Unlike grain, it has rare specks, and goes soft out of focus."""
    x, shape = through_a_lens(x, rng), (1, 1, *x.shape[2:])
    x = x.lerp(x.mean((2, 3), keepdim=True), uniform(rng, 0.8, 1) * (_blobs(x, rng) > -1.3))
    finest, growth, relief = log_uniform(rng, 0.3, 0.8), uniform(rng, -1, 0.8), torch.zeros(shape)
    for k in range(4):
        even, dark, light = (torch.randn(shape, generator=rng) for _ in range(3))
        specks = uniform(rng, 0, 0.6) * light**4 - dark**4
        grains = even + log_uniform(rng, 0.04, 0.5) * (specks - specks.mean())
        relief += 2 ** (k * growth) * smoothed(grains, finest * 2**k)
    softness = (_blobs(x, rng) * uniform(rng, 0.15, 0.5) + 0.15).clamp(0, 1)
    relief = relief.lerp(smoothed(relief, 1), softness)
    x = (x * (1 + log_uniform(rng, 0.04, 0.2) * relief / relief.std())).clamp(0, 1)
    quality = 85 + below(rng, 15) if uniform(rng) < 0.7 else None
    return DegradedSample(x, x, through_jpeg(x, quality, True) if quality else rounded(x), quality)


def _blobs(like: Tensor, rng: torch.Generator) -> Tensor:
    """A smooth random field with a deviation of about 1."""
    knots = torch.randn(1, 1, side := 2 + below(rng, 5), side, generator=rng)
    return interpolate(knots, like.shape[2:], mode="bicubic")


def _toned(x: Tensor, rng: torch.Generator) -> DegradedSample:
    """A black-and-white print or negative, with fine or coarse grain, that was coloured later."""
    grey, width = luma_of(_scene(x, rng)), log_uniform(rng, 0.2, 2.5)
    grain = smoothed(torch.randn(grey.shape, generator=rng), width)
    pair = torch.cat([grey, grey + log_uniform(rng, 3, 25) / 255 * grain / grain.std()]).clamp(0, 1)
    tone, gamma = (0.7 + 0.3 * torch.rand(1, 3, 1, 1, generator=rng) for _ in range(2))
    if x.shape[1] == 1 and width < 0.5:
        return cameras.scanned(x, rng)
    pair = (tone * pair ** (gamma / gamma.mean()))[:, : x.shape[1]]
    return cameras.maybe_compressed(pair[:1], pair[1:], rng)


def _with_blank_area(picture: Tensor, rng: torch.Generator) -> Tensor:
    """A blown sky, or a plain frame or bar. It has no noise, and says nothing of the rest."""
    if below(rng, 2):
        return picture.masked_fill(_blobs(picture, rng) > uniform(rng, 0, 1), 1.0)
    top, bottom, left, right = (below(rng, _SIDE // 4) * (below(rng, 3) > 0) for _ in range(4))
    inner = ..., slice(top, _SIDE - bottom), slice(left, _SIDE - right)
    framed = torch.full_like(picture, (0, 255, below(rng, 256))[below(rng, 3)] / 255)
    framed[inner] = picture[inner]
    return framed


def _white(x: Tensor, rng: torch.Generator) -> DegradedSample:
    x = _scene(x, rng)
    noisy = x + log_uniform(rng, 1, 70) / 255 * torch.randn(x.shape, generator=rng)
    return DegradedSample(x, noisy, rounded(noisy) if below(rng, 2) else noisy)


def _blurred(x: Tensor, rng: torch.Generator) -> DegradedSample:
    """Under a strong blur, a scene is as smooth as coarse grain, but the noise is still white."""
    x = Blur(random_kernel(21, rng), x.shape[2:], "reflect")(x)
    noisy = x + log_uniform(rng, 0.7, 12) / 255 * torch.randn(x.shape, generator=rng)
    return DegradedSample(x, noisy, rounded(noisy) if below(rng, 2) else noisy)


def _counted(x: Tensor, rng: torch.Generator) -> DegradedSample:
    x = _scene(x, rng).clamp_min(0) ** uniform(rng, 1, 2.5)
    peak, read_noise = log_uniform(rng, 5, 20_000), log_uniform(rng, 0.1, 4) * below(rng, 2)
    noisy = Detector(peak, read_noise).record(peak * x, rng)
    # Some detectors spread a photon slightly along the line that they scan.
    noisy = noisy + uniform(rng, 0, 0.15) * below(rng, 2) * (noisy - x).roll(1, 3)
    return DegradedSample(x, noisy, rounded(noisy) if peak < 500 and below(rng, 2) else noisy)


def _counted_under_a_curve(x: Tensor, rng: torch.Generator) -> DegradedSample:
    """The curve evens the noise out, so that it is nearly white."""
    x, peak = _scene(x, rng).clamp(0, 1), log_uniform(rng, 300, 20_000)
    noisy = SRGB.to_stored(Detector(peak).record(peak * SRGB.to_linear(x), rng))
    return DegradedSample(x, noisy, rounded(noisy) if below(rng, 2) else noisy)


def _compressed_white(x: Tensor, rng: torch.Generator) -> DegradedSample:
    while (spoilt := cameras.with_white_noise(x, rng)).quality is None:
        pass
    return spoilt


# Each source with its chance and its label.
_SOURCES: dict[cameras.Source, tuple[float, int]] = {
    cameras.photographed: (0.52, Kind.GRAIN),
    cameras.compressed: (0.1, Kind.GRAIN),
    cameras.scanned: (0.07, Kind.GRAIN),
    _compressed_white: (0.02, Kind.GRAIN),
    _white: (0.18, Kind.WHITE),
    _blurred: (0.07, Kind.WHITE),
    _counted_under_a_curve: (0.02, Kind.WHITE),
    _counted: (0.11, Kind.PHOTONS),
    _clean: (0.09, _ANY),
    _granular: (0.04, _ANY),
    _toned: (0.05, Kind.GRAIN),
}


@cache
def _pictures(paths: tuple[Path, ...]) -> list[Tensor]:
    return load_pictures(paths, _SIDE + 8)[0]


def _case(paths: Sequence[Path], number: int) -> Record:
    pictures, rng = _pictures(tuple(paths)), torch.Generator().manual_seed(number)
    source = cameras.random_source({key: chance for key, (chance, _) in _SOURCES.items()}, rng)
    grey = 0.75 if source is _counted else 0.4 if source in (_white, _blurred, _clean) else 0.2
    spoilt = source(random_patch(pictures, _SIDE + 8, grey, rng)[None], rng)
    top, left = (below(rng, 8) * below(rng, 2) for _ in range(2))
    truth, noisy, stored = (p[..., top : top + _SIDE, left : left + _SIDE] for p in spoilt[:3])
    stored = _with_blank_area(stored, rng) if uniform(rng) < 0.1 else stored
    found, noise = describe(stored), measured_grain(noisy - truth, stored)
    levels = torch.tensor([noise.level, noise.level * noise.chroma, jpeg_step(spoilt.quality)])
    aims = (levels / found.scale.clamp_min(1e-3) + FAINTEST).log(), torch.tensor(noise.growth).log()
    inputs = found.features[0].half(), found.knots[0].half()
    return {"row": [*inputs, *aims, torch.tensor(_SOURCES[source][1])]}


def _errors(network: GrainNetwork, batch: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The loss, and the error of each output."""
    features, knots, levels, growth, kinds = batch
    found_levels, found_growth, scores = network(features.float(), knots.float())
    # Noise that cannot be seen need not be measured.
    visible = [(t.exp() + 10 * FAINTEST).log() for t in (found_levels, levels)]
    level_errors = smooth_l1_loss(visible[0], visible[1], reduction="none", beta=0.2)
    # A level that is too low costs the denoiser more than one that is too high.
    level_errors = (level_errors * (1 + 0.4 * (visible[1] - visible[0]).sign())).mean(0)
    growth_error = smooth_l1_loss(found_growth, growth, beta=0.2)
    loss = level_errors @ torch.tensor([1, 0.5, 0.4]) + growth_error
    wrong = (scores.argmax(1) != kinds)[kinds != _ANY].float().mean()
    errors = torch.stack([*level_errors, growth_error, wrong]).detach()
    return loss + 0.5 * cross_entropy(scores, kinds, ignore_index=_ANY), errors


def main() -> None:
    given, rng = arguments(__doc__, _CASES, _STEPS), torch.Generator().manual_seed(0)
    rows = (record["row"] for record in cached(_case, given.pictures, given.cache, given.cases))
    columns = [torch.stack(column) for column in zip(*rows, strict=True)]
    network = initialised(GrainNetwork, FORMAT, given.start)

    def loss(step: int) -> Tensor:
        chosen = torch.randint(_HELD_OUT, given.cases, (_BATCH,), generator=rng)
        features, knots, *aims = (column[chosen] for column in columns)
        # Pictures of every size, down to the fewest blocks that are ever described.
        blocks = torch.randperm(features.shape[1], generator=rng)[
            : (6, 24, 64, 96, 144, 144)[step % 6]
        ]
        return _errors(network, [features[:, blocks], knots[:, blocks], *aims])[0]

    descend(network, loss, given.steps, given.out, FORMAT)
    _, errors = _errors(network, [column[:_HELD_OUT] for column in columns])
    names = "luma", "chroma", "step", "growth", "wrong kind"
    print(*(f"{name} {error:.3f}" for name, error in zip(names, errors, strict=True)))


if __name__ == "__main__":
    main()
