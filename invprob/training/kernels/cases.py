"""Simulated photographs, grey and reduced as the search for a kernel sees them."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch.nn.functional import interpolate

from invprob.blind import shapes
from invprob.blind.views import CAMERA_GAMMA, Photograph
from invprob.support.chance import log_uniform, uniform
from invprob.training.verdict.cases import Record
from invprob.training.verdict.photographs import choose, simulate

SIDE = 160
_SCENES = {"day": 0.5, "night": 0.36, "text": 0.14}
_BLURS = {"shake": 0.76, "turn": 0.1, "defocus": 0.07, "none": 0.07}


def case(pictures: Sequence[Path], number: int) -> Record:
    """`layers` are the stored grey, the linear grey, the known and unclipped shares, the truth."""
    rng = torch.Generator().manual_seed(2_000_000 + number)
    reduction = 1.0 if uniform(rng) < 0.4 else uniform(rng, 1.2, 2.4)
    # Some kernels are too long for the network, which must learn to say so.
    extent = log_uniform(rng, *((6, 28) if uniform(rng) < 0.8 else (2, 48)))
    side = round(reduction * (SIDE + 2 * extent + 22))
    kinds = choose(_SCENES, rng), choose(_BLURS, rng)
    photo = simulate(pictures, side, *kinds, reduction * extent, rng)
    known = torch.ones(photo.y.shape[2:], dtype=torch.bool)
    stored, linear = (Photograph(photo.y, known, g).reduced(reduction) for g in (1, CAMERA_GAMMA))
    truth = photo.truth.mean(1, keepdim=True)
    truth = interpolate(truth, stored.shape[2:], mode="bicubic", antialias=True)
    layers = torch.cat([stored[:, :1], linear, truth], 1)[0]
    top, left = ((length - SIDE) // 2 for length in layers.shape[1:])
    return {
        "layers": layers[:, top : top + SIDE, left : left + SIDE].half(),
        "kernel": shapes.pruned(shapes.zoomed(photo.kernel, 1 / reduction), 0, 0),
        "is linear": photo.is_linear,
        "scene": photo.scene,
    }
