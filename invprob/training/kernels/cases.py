"""Simulated photographs, grey and reduced as the search for a kernel sees them."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from invprob.blind import shapes
from invprob.blind.photograph import Photograph
from invprob.support.chance import log_uniform, uniform
from invprob.training.simulations import Record
from invprob.training.verdict.photographs import choose, simulate

SIDE = 160
_SCENES = {"day": 0.44, "night": 0.28, "text": 0.18, "texture": 0.1}
_BLURS = {"shake": 0.76, "turn": 0.1, "defocus": 0.07, "none": 0.07}


def case(pictures: Sequence[Path], number: int) -> Record:
    """`layers` are the stored grey, the linear grey, the known and unclipped shares, the truth."""
    rng = torch.Generator().manual_seed(2_000_000 + number)
    reduction = 1.0 if uniform(rng) < 0.4 else uniform(rng, 1.2, 2.4)
    # Some kernels are too long for the network, which must learn to say so.
    extent = log_uniform(rng, *((6, 28) if uniform(rng) < 0.5 else (1.5, 60)))
    side = round(reduction * (SIDE + 2 * extent + 22))
    kinds = choose(_SCENES, rng), choose(_BLURS, rng)
    photo = simulate(pictures, side, *kinds, reduction * extent, rng)
    layers = Photograph(photo.y).reduced(reduction)
    truth = photo.truth.mean(1, keepdim=True)
    truth = interpolate(truth, layers.shape[2:], mode="bicubic", antialias=True)
    layers = torch.cat([layers, truth], 1)[0]
    top, left = ((length - SIDE) // 2 for length in layers.shape[1:])
    return {
        "layers": layers[:, top : top + SIDE, left : left + SIDE].half(),
        "kernel": photo.kernel if reduction == 1 else _reduced(photo.kernel, reduction),
        "is linear": photo.is_linear,
    }


def _reduced(kernel: Tensor, reduction: float) -> Tensor:
    """Linear interpolation adds a variance of 1/6, which the Laplacian takes out again."""
    kernel = shapes.pruned(shapes.zoomed(kernel, 1 / reduction))
    wide = pad(kernel, (1, 1, 1, 1))
    around = wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2]
    return shapes.pruned((kernel + (4 * kernel - around) / 12).clamp_min(0))
