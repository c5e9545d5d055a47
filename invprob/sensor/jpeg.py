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


def has_blocks(y: Tensor) -> list[bool]:
    """Whether each picture's finest detail is strongest on a grid of 8×8, as after any JPEG."""
    if min(y.shape[2:]) < 32:
        return [False] * len(y)
    top, left = (max(side - _LARGEST_SIDE, 0) // 2 for side in y.shape[2:])
    luma = luma_of(y[..., top : top + _LARGEST_SIDE, left : left + _LARGEST_SIDE])[:, 0]
    excess, chance = torch.stack([blockiness(luma), blockiness(luma.mT)], 1)
    found: list[bool] = (excess > (4 * chance).clamp_min(_LEAST_BLOCKINESS)).all(0).tolist()
    return found


def blockiness(lines: Tensor) -> Tensor:
    """(2, B) for (B, rows, columns): the share by which fine detail is stronger at one column in
    eight, and its standard error."""
    # Edges are capped, so that a few strong ones cannot favour their own place in the grid.
    steps = lines.diff(3).abs_()
    strength = steps.minimum(3 * steps.mean((1, 2), keepdim=True)).mean(1)
    blocks = strength[:, : strength.shape[1] // 8 * 8].view(len(lines), -1, 8)
    blocks = blocks / blocks.mean(2, keepdim=True).clamp_min(1e-12)
    by_place, chance = blocks.mean(1), blocks.std(1).mean(1) / math.sqrt(blocks.shape[1])
    ranked, places = by_place.sort(1)
    # A JPEG that was halved has a grid of 4×4, and has lost the rest of its faults.
    opposite = by_place.gather(1, (places[:, -1:] + 4) % 8)[:, 0]
    return torch.stack([ranked[:, -1] - ranked[:, 3].maximum(opposite), chance])
