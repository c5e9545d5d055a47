"""Recognising JPEG compression from the pixels alone."""

import itertools
import math

import torch
from torch import Tensor

_LARGEST_SIDE = 768
_STEPS = range(2, 49)
_LEAST_AGREEMENT = 0.15


def quantiser_step(y: Tensor) -> float:
    """The step, of 1, to which JPEG rounded the lowest frequencies; 0 if there is no sign of it."""
    channels = y.shape[1]
    if min(y.shape[2:]) < 32 or channels not in (1, 3):
        return 0.0
    weights = y.new_tensor([0.299, 0.587, 0.114] if channels == 3 else [1.0]).view(-1, 1, 1)
    wave = (math.pi / 8 * (torch.arange(8).to(y) + 0.5)).cos() / math.sqrt(32)
    found = 0
    # After a rotation the grid of blocks may start from any corner.
    for spans in itertools.product(*map(_aligned_spans, y.shape[2:])):
        luma = 255 * (y[0][(slice(None), *spans)] * weights).sum(0)
        blocks = luma.unfold(0, 8, 8).unfold(1, 8, 8)
        # The standard table gives the vertical frequency a step of 12, and the horizontal 11.
        for coefficients in (blocks.sum(-1) @ wave, blocks.sum(-2) @ wave):
            scores = {step: _agreement(coefficients, step) for step in _STEPS}
            # A step's divisors fit as well as it does.
            least = max(0.9 * max(scores.values()), _LEAST_AGREEMENT)
            found = max([found, *(step for step, score in scores.items() if score > least)])
    return found / 255


def _aligned_spans(length: int) -> list[slice]:
    skipped = max(length - _LARGEST_SIDE, 0) // 16 * 8
    return [slice(skipped + s, skipped + s + _LARGEST_SIDE) for s in {0, length % 8}]


def _agreement(coefficients: Tensor, step: int) -> float:
    """Near 1 if they are multiples of `step`, less what chance could give."""
    multiples = coefficients[coefficients.abs() > step / 2] / step
    # A drawing may repeat one value many times over.
    if len(multiples.round().abs().unique()) <= 2:
        return 0.0
    return float((2 * math.pi * multiples).cos().mean()) - 2 / math.sqrt(len(multiples))
