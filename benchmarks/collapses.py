"""How often `deblur` with no kernel ends far below the true kernel, on simulated shakes."""

from collections.abc import Iterator

import torch
from torch import Tensor

import invprob as ip
from benchmarks.common import DATA, table
from invprob.support.chance import log_uniform
from invprob.training.alignment import aligned
from invprob.training.verdict.photographs import SCENES, Simulated, choose, simulate

# No fit has seen these seeds, or the pictures.
_FIRST_SEED, _COUNT, _SIDE = 9_000_000, 200, 400
_COLLAPSE, _BORDER = 5.0, 16


def shakes() -> Iterator[Simulated]:
    pictures = sorted((DATA / "cbsd68").iterdir())
    for seed in range(_FIRST_SEED, _FIRST_SEED + _COUNT):
        rng = torch.Generator().manual_seed(seed)
        yield simulate(pictures, _SIDE, choose(SCENES, rng), "shake", log_uniform(rng, 6, 40), rng)


def score(x: Tensor, truth: Tensor) -> float:
    """The PSNR of the grey, once the truth has been moved onto it."""
    grey, inner = x.clamp(0, 1).mean(1, True), slice(_BORDER, -_BORDER)
    moved = aligned(truth.mean(1, True), grey)
    return float(ip.psnr(grey[..., inner, inner], moved[..., inner, inner]))


def _scores(case: Simulated) -> list[float]:
    results = case.y, ip.deblur(case.y).x, ip.deblur(case.y, case.kernel).x
    return [score(x, case.truth) for x in results]


def main() -> None:
    given, blind, true = torch.tensor(list(map(_scores, shakes()))).T
    shares = (true - blind > _COLLAPSE, blind < given - 0.3)
    row = [
        *(float(a.mean()) for a in (given, blind, true)),
        *(f"{a.float().mean():.1%}" for a in shares),
    ]
    header = "given", "no kernel", "true kernel", "over 5 dB below that", "lose over 0.3 dB"
    table(f"{_COUNT} simulated shakes, PSNR", header, [row])
