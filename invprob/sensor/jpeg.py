"""Recognising JPEG compression from the pixels alone."""

import itertools
import math

import torch
from torch import Tensor

from invprob.sensor.simulate import luma_of

_LARGEST_SIDE = 768
_STEPS = range(2, 49)
_LEAST_AGREEMENT = 0.15
_BINS_PER_UNIT = 16
_LEAST_BLOCKINESS = 0.03


def quantiser_step(y: Tensor) -> float:
    """The step, of 1, to which JPEG rounded the lowest frequencies; 0 if there is no sign of it."""
    channels = y.shape[1]
    if min(y.shape[2:]) < 32 or channels not in (1, 3):
        return 0.0
    wave = (math.pi / 8 * (torch.arange(8).to(y) + 0.5)).cos() / math.sqrt(32)
    found = 0
    # After a rotation the grid of blocks may start from any corner.
    for spans in itertools.product(*map(_aligned_spans, y.shape[2:])):
        luma = 255 * luma_of(y[0, :, spans[0], spans[1]])[0]
        blocks = luma.unfold(0, 8, 8).unfold(1, 8, 8)
        # The standard table gives the vertical frequency a step of 12, and the horizontal 11.
        for coefficients in (blocks.sum(-1) @ wave, blocks.sum(-2) @ wave):
            scores = _agreements(coefficients.flatten())
            # A step's divisors fit as well as it does.
            fitting = scores > max(0.9 * float(scores.max()), _LEAST_AGREEMENT)
            found = max([found, *(_STEPS[index] for index in fitting.nonzero())])
    return found / 255


def _aligned_spans(length: int) -> list[slice]:
    skipped = max(length - _LARGEST_SIDE, 0) // 16 * 8
    return [slice(skipped + s, skipped + s + _LARGEST_SIDE) for s in {0, length % 8}]


def _agreements(coefficients: Tensor) -> Tensor:
    """For each step, near 1 if they are multiples of it, less what chance could give."""
    # Counting them in narrow bins first makes the cost independent of their number.
    bins = (coefficients.abs().cpu() * _BINS_PER_UNIT).round().long()
    values, counts = bins.unique(return_counts=True)
    multiples = values / _BINS_PER_UNIT / torch.tensor(_STEPS)[:, None]
    weights = counts * (multiples > 0.5)
    total = weights.sum(1).clamp_min(1)
    scores = ((2 * math.pi * multiples).cos() * weights).sum(1) / total - 2 / total.sqrt()
    # A drawing may repeat one value many times over.
    distinct = (multiples.round().diff(prepend=torch.zeros(len(_STEPS), 1)) > 0).sum(1)
    return torch.where(distinct > 2, scores, 0)


def has_blocks(y: Tensor) -> bool:
    """Whether the finest detail is strongest on a grid of 8×8, as it is after any JPEG."""
    if min(y.shape[2:]) < 32:
        return False
    top, left = (max(side - _LARGEST_SIDE, 0) // 2 for side in y.shape[2:])
    luma = luma_of(y[0, :, top : top + _LARGEST_SIDE, left : left + _LARGEST_SIDE])[0]
    return _has_period_of_8(luma) and _has_period_of_8(luma.T)


def _has_period_of_8(lines: Tensor) -> bool:
    excess, chance = blockiness(lines)
    return excess > max(_LEAST_BLOCKINESS, 4 * chance)


def blockiness(lines: Tensor) -> tuple[float, float]:
    """The share by which fine detail is stronger at one column in eight, and its standard error."""
    # Edges are capped, so that a few strong ones cannot favour their own place in the grid.
    steps = lines.diff(3).abs()
    strength = steps.clamp_max(3 * steps.mean()).mean(0)
    blocks = strength[: len(strength) // 8 * 8].view(-1, 8)
    blocks = blocks / blocks.mean(1, keepdim=True).clamp_min(1e-12)
    by_place, chance = blocks.mean(0), blocks.std(0).mean() / math.sqrt(len(blocks))
    # A JPEG that was halved has a grid of 4×4, and has lost the rest of its faults.
    usual = torch.maximum(by_place.median(), by_place[(by_place.argmax() + 4) % 8])
    return float(by_place.max() - usual), float(chance)
