"""What kind of noise a sharp picture has, and how strong a camera's grain is.

A camera smooths its noise, so that it looks like texture at any one scale. Blocks of the picture
are therefore described at four scales, and a small network pools them, attending to those that show
the noise (Zaheer et al., "Deep Sets", 2017). `benchmarks/fit_grain.py` fits it on simulations.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from invprob.priors.adapters import OPPONENT
from invprob.sensor.jpeg import blockiness
from invprob.sensor.model import KNOTS, Noise, brightness_of, knot_weights
from invprob.sensor.simulate import smoothed
from invprob.support.statistics import block_means, quantiles
from invprob.support.weights import packaged_network
from invprob.support.windows import segments

FORMAT, FILE = "invprob-grain", "grain.safetensors"
BLOCK, LEAST_SIDE = 16, 32
_SCALES, _FEATURES, _WIDTH, _AT_KNOTS = 4, 36, 64, 8
_SEGMENT = 96
# The least noise that is told apart, as a share of the picture's range.
FAINTEST = 3e-4
# Grain is smoothed, so its strength is read below these Gaussians, in luma and in chroma.
_LUMA_WIDTH, _CHROMA_WIDTH = 1.2, 2.0


class Kind(IntEnum):
    WHITE = 0
    # White, with a variance in proportion to the light.
    PHOTONS = 1
    # Correlated between pixels or channels: a camera's, film's or JPEG's.
    GRAIN = 2


# What is said of a picture that is too small to tell, or flat.
UNREAD = Kind.WHITE, Noise(math.inf)


class Description(NamedTuple):
    """The blocks' `features` (B, N, F) and `knots` (B, N, KNOTS); the ranges, and `Noise.span`."""

    features: Tensor
    knots: Tensor
    scale: Tensor
    span: Tensor


class GrainNetwork(nn.Module):
    """From descriptions (B, N, …) to the logarithms of the luma's level, the chroma's and JPEG's
    step (B, 3), those of the growth (B, KNOTS), and the scores of each `Kind`."""

    def __init__(self) -> None:
        super().__init__()
        self.blocks = _perceptron(_FEATURES, _WIDTH, _WIDTH + 2)
        self.head = _perceptron(_WIDTH + KNOTS * (_AT_KNOTS + 1), 2 * _WIDTH, 3 + KNOTS + len(Kind))

    def forward(self, features: Tensor, knots: Tensor) -> list[Tensor]:
        found = self.blocks(features)
        attention, hidden = found[..., :2].softmax(1).mT, found[..., 2:]
        whole = (attention @ hidden).unflatten(2, (2, -1)).diagonal(dim1=1, dim2=2).flatten(1)
        weights = knots.mT * attention[:, :1]
        coverage = weights.sum(2, keepdim=True) + 1e-3
        at_knots = torch.cat([weights @ hidden[..., :_AT_KNOTS] / coverage, coverage.log() / 3], 2)
        told: Tensor = self.head(torch.cat([whole, at_knots.flatten(1)], 1))
        levels, growth, scores = told.split([3, KNOTS, len(Kind)], 1)
        return [2 * levels - 4, growth, scores]


def _perceptron(inputs: int, width: int, outputs: int) -> nn.Module:
    layers = nn.Linear(inputs, width), nn.Linear(width, width), nn.Linear(width, outputs)
    return nn.Sequential(layers[0], nn.SiLU(), layers[1], nn.SiLU(), layers[2])


def estimate_grain(y: Tensor) -> list[tuple[Kind, Noise]]:
    """The likeliest kind for each picture, and its noise if that is grain."""
    if min(y.shape[2:]) < LEAST_SIDE:
        return [UNREAD] * len(y)
    found, network = describe(y), packaged_network(GrainNetwork, FILE, FORMAT, y.device)
    levels, growth, scores = network(found.features, found.knots)
    columns = found.scale[:, None] * levels.exp(), scores.argmax(1, True), found.span, growth.exp()
    results = []
    for luma, chroma, step, kind, low, high, *curve in torch.cat(columns, 1).tolist():
        ratio = chroma / luma if luma > 0 and y.shape[1] == 3 else 1.0
        noise = Noise(luma, (), ratio, tuple(curve), (low, high), step)
        results.append((Kind(int(kind)), noise) if luma > 0 else UNREAD)
    return results


def describe(y: Tensor) -> Description:
    """The features do not depend on the picture's units. Unless it is RGB, each channel is grey."""
    side, is_colour = min(_SEGMENT, *y.shape[2:]) // BLOCK * BLOCK, y.shape[1] == 3
    whole_blocks = y[:, None, :, : y.shape[2] // BLOCK * BLOCK, : y.shape[3] // BLOCK * BLOCK]
    pieces = (whole_blocks if y[0].numel() < 2**18 else segments(y, side, 8)).float()
    values = pieces.flatten(1)
    pieces = values.view(-1, 3 if is_colour else 1, *pieces.shape[3:])

    def for_pieces(each: Tensor) -> Tensor:
        return each.repeat_interleave(len(pieces) // len(y)).view(-1, 1, 1, 1)

    # One very bright light must not make all the rest look flat.
    ends = quantiles(values[:, :: values.shape[1] // 2**15 + 1], [0.001, 0.999])
    scale = ends.diff()[:, 0]
    scale = scale.where(scale > 0, values.amax(1) - values.amin(1))
    low, high, unit = map(for_pieces, (*ends.T, scale.where(scale > 0, 1)))
    planes, brightness = (pieces - low) / unit, brightness_of(pieces)
    planes = _opponent(planes) if is_colour else planes
    span = torch.stack(brightness.view(len(y), -1).aminmax(dim=1), 1)
    level = avg_pool2d(brightness, BLOCK // 2)
    features = [2 * ((level - low) / unit).clamp(0, 2).sqrt() - 1]
    features += [block_means(planes, BLOCK)[:, 1:].norm(dim=1, keepdim=True).clamp_max(2)]
    features += [block_means((pieces == end).float(), BLOCK).mean(1, True) for end in (low, high)]
    lines = (t.reshape(len(y), -1, t.shape[2]) for t in (planes[:, 0], planes[:, 0].mT))
    (across, chance), (down, _) = map(blockiness, lines)
    weaker, stronger = across.minimum(down), across.maximum(down)
    overall = 0 * chance + is_colour, 3 * weaker, 3 * stronger, 10 * chance
    features += [for_pieces(value).clamp_max(4).expand_as(level) for value in overall]
    for halvings in range(_SCALES):
        features += _detail_features(planes, BLOCK >> halvings)
        planes = 2 * block_means(planes, 2)
    rows = torch.cat(features, 1).permute(0, 2, 3, 1).reshape(len(y), -1, _FEATURES)
    knots = knot_weights(level.view(len(y), -1), *span[..., None].unbind(1))
    return Description(rows, knots, scale, span)


def _detail_features(planes: Tensor, side: int) -> list[Tensor]:
    """Of each block's second differences: five energies, a peakedness and a correlation."""
    wide = pad(planes, (1, 1, 1, 1), "reflect")
    across, down = wide.diff(2, 3) / 6**0.5, wide[..., 1:-1].diff(2, 2) / 6**0.5
    diagonal, across = across.diff(2, 2) / 6**0.5, across[..., 1:-1, :]
    both = (across + down) / 2
    products = [across[:, :1] ** 2, down[:, :1] ** 2, diagonal**2, both**2, both[:, :1].abs()]
    means = [block_means(product, side) for product in (*products, both[:, :1] * both[:, 1:])]
    # Grey has no chroma.
    lacking = (0, 0, 0, 0, 0, 3 - planes.shape[1])
    joined = torch.cat([pad(m, lacking) if i in (2, 3, 5) else m for i, m in enumerate(means)], 1)
    if side < 4:
        joined = avg_pool2d(joined, 3, 1, 1, count_include_pad=False)
    flat, steep, fine, fine_chroma, luma, chroma, size, shared = joined.split(
        [1, 1, 1, 2, 1, 2, 1, 2], 1
    )
    floor = (FAINTEST / 3) ** 2
    colours = [part.mean(1, keepdim=True) for part in (fine_chroma, chroma)]
    energies = [flat.minimum(steep), flat.maximum(steep), fine, *colours]
    peakedness = 4 * size / (luma + floor).sqrt() - 3
    correlation = (shared**2 / ((luma + floor) * (chroma + floor))).mean(1, keepdim=True).sqrt()
    return [*((e + floor).log() / 4 + 2.25 for e in energies), peakedness, 3 * correlation - 1]


def _opponent(picture: Tensor) -> Tensor:
    return (OPPONENT.like(picture) @ picture.flatten(2)).view(picture.shape)


def _grain_power(error: Tensor) -> Tensor:
    """(1, 2, H, W): the variance of white noise that is as strong as `error` in luma and chroma."""
    error = _opponent(error) if error.shape[1] == 3 else error
    luma, chroma = (
        # A Gaussian of width w passes 1 / 4πw² of white noise's variance.
        4 * torch.pi * width**2 * smoothed(part, width).square().mean(1, keepdim=True)
        for part, width in ((error[:, :1], _LUMA_WIDTH), (error[:, -2:], _CHROMA_WIDTH))
    )
    return torch.cat([luma, chroma], 1)


def measured_grain(error: Tensor, picture: Tensor) -> Noise:
    """The description of a known `error` in `picture`, which is what an estimate aims at."""
    power, brightness = _grain_power(error)[..., ::2, ::2] + 1e-12, brightness_of(picture)
    span = float(brightness.min()), float(brightness.max())
    luma, chroma = power.mean((0, 2, 3)).tolist()
    weights = knot_weights(brightness, *span).view(-1, KNOTS)
    # Where few pixels have a brightness, the mean over all of them speaks for it.
    prior = 0.03 * len(weights)
    growth = (power[0, 0].flatten() / luma @ weights + prior) / (weights.sum(0) + prior)
    curve = tuple(growth.sqrt().tolist())
    return Noise(luma**0.5, chroma=(chroma / luma) ** 0.5, growth=curve, span=span)
