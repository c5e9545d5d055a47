"""What kind of noise a sharp picture has, and how strong a camera's grain is.

A camera smooths its noise, so that it looks like texture at any one scale. Blocks of the picture
are therefore described at four scales, and a small network pools them, attending to those that show
the noise (Zaheer et al., "Deep Sets", 2017). `benchmarks/fit_grain.py` fits it on simulations.
"""

from enum import IntEnum
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from invprob.priors.adapters import OPPONENT
from invprob.sensor.jpeg import blockiness
from invprob.sensor.model import KNOTS, Noise, brightness_of, knot_weights
from invprob.sensor.simulate import smoothed
from invprob.support.files import packaged
from invprob.support.weights import read_tensors
from invprob.support.windows import segments

FORMAT = "invprob-grain"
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


class Description(NamedTuple):
    """The blocks' `features` (N, F) and `knots` (N, KNOTS); the range, and `Noise.span`."""

    features: Tensor
    knots: Tensor
    scale: float
    span: tuple[float, float]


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


@cache
def _network() -> GrainNetwork:
    with torch.device("meta"):
        network = GrainNetwork()
    weights, _ = read_tensors(packaged("checkpoints") / "grain.safetensors", FORMAT)
    network.load_state_dict(weights, assign=True)
    return network.float().requires_grad_(False)


def estimate_grain(y: Tensor) -> tuple[Kind, Noise] | None:
    """The likeliest kind for a picture (1, C, H, W), and its noise if that is grain.

    None if the picture is too small to tell, or flat.
    """
    if min(y.shape[2:]) < LEAST_SIDE or not (found := describe(y)).scale > 0:
        return None
    levels, growth, scores = (t[0] for t in _network()(found.features[None], found.knots[None]))
    luma, chroma, step = (found.scale * levels.exp()).tolist()
    ratio = chroma / luma if y.shape[1] == 3 else 1.0
    curve = tuple(growth.exp().tolist())
    return Kind(int(scores.argmax())), Noise(luma, (), ratio, curve, found.span, step)


def describe(y: Tensor) -> Description:
    """The features do not depend on the picture's units. Unless it is RGB, each channel is grey."""
    side = min(_SEGMENT, *y.shape[2:]) // BLOCK * BLOCK
    is_small = y.numel() < 2**18
    whole_blocks = y[..., : y.shape[2] // BLOCK * BLOCK, : y.shape[3] // BLOCK * BLOCK]
    pieces = (whole_blocks if is_small else segments(y, side, 8)).float().cpu()
    is_colour = y.shape[1] == 3
    pieces = pieces if is_colour else pieces.flatten(0, 1)[:, None]
    brightness = brightness_of(pieces)
    span = float(brightness.min()), float(brightness.max())
    # One very bright light must not make all the rest look flat.
    sample = pieces.flatten()[:: pieces.numel() // 2**15 + 1]
    low, high = sample.quantile(torch.tensor([0.001, 0.999])).tolist()
    scale = high - low or float(pieces.max() - pieces.min())
    planes = (pieces - low) / (scale or 1.0)
    planes = _opponent(planes) if is_colour else pad(planes, (0, 0, 0, 0, 0, 2))
    luma, means = planes[:, 0], avg_pool2d(planes, BLOCK)
    extremes = ((pieces == end).float().mean(1, keepdim=True) for end in (low, high))
    level = avg_pool2d(brightness, BLOCK // 2)
    features = [2 * ((level - low) / (scale or 1.0)).clamp(0, 2).sqrt() - 1]
    features += [means[:, 1:].norm(dim=1, keepdim=True).clamp_max(2)]
    features += [avg_pool2d(share, BLOCK) for share in extremes]
    (across, chance), (down, _) = (blockiness(t.flatten(0, 1)) for t in (luma, luma.mT))
    overall = float(is_colour), 3 * min(across, down), 3 * max(across, down), 10 * chance
    features += [torch.full_like(level, min(value, 4)) for value in overall]
    for halvings in range(_SCALES):
        features += _detail_features(planes, BLOCK >> halvings)
        planes = 2 * avg_pool2d(planes, 2)
    rows = torch.cat(features, 1).permute(0, 2, 3, 1).flatten(0, 2)
    return Description(rows, knot_weights(level.flatten(), span), scale, span)


def _detail_features(planes: Tensor, side: int) -> list[Tensor]:
    """Of each block's second differences: five energies, a peakedness and a correlation."""
    wide = pad(planes, (1, 1, 1, 1), "reflect")
    across, down = wide.diff(2, 3) / 6**0.5, wide[..., 1:-1].diff(2, 2) / 6**0.5
    diagonal, across = across.diff(2, 2) / 6**0.5, across[..., 1:-1, :]
    both = (across + down) / 2
    products = [across[:, :1] ** 2, down[:, :1] ** 2, diagonal**2, both**2, both[:, :1].abs()]
    means = avg_pool2d(torch.cat([*products, both[:, :1] * both[:, 1:]], 1), side)
    if side < 4:
        means = avg_pool2d(means, 3, 1, 1, count_include_pad=False)
    flat, steep, fine, fine_chroma, luma, chroma, size, shared = means.split(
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
    weights = knot_weights(brightness, span).view(-1, KNOTS)
    # Where few pixels have a brightness, the mean over all of them speaks for it.
    prior = 0.03 * len(weights)
    growth = (power[0, 0].flatten() / luma @ weights + prior) / (weights.sum(0) + prior)
    curve = tuple(growth.sqrt().tolist())
    return Noise(luma**0.5, chroma=(chroma / luma) ** 0.5, growth=curve, span=span)
