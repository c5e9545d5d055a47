"""Train the confidence network: python -m invprob.training.confidence PICTURES CACHE OUT

PICTURES is a folder of sharp photographs, and CACHE keeps the simulated cases. OUT gets the weights
every few hundred steps. The packaged ones are checkpoints/confidence.safetensors.
"""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from invprob.restoration.confidence import FORMAT, Change, ConfidenceNetwork
from invprob.support.chance import below, uniform
from invprob.support.memory import recycle_large_blocks
from invprob.training.confidence.cases import SIDE, case
from invprob.training.descent import arguments, descend, initialised
from invprob.training.simulations import Record, cached

CASES, STEPS = 1500, 14_000
_BATCH, _HELD_OUT = 3, 100
# Errors far below a photograph's noise are not seen, and would make any change a large loss.
_UNSEEN = (1.5 / 255) ** 2
# Ripples in a plain sky hardly change the picture's PSNR, so that of each cell counts too; and
# more so in a square of three cells that has become worse.
_CELL, _FOR_CELLS, _AGAINST_LOSSES = 16, 1.0, 0.6
# Squared error prefers a soft edge to a sharp one that is slightly out of place, and the eye does
# not. So the slopes in each cell of this side should also be as steep as the truth's.
_SLOPE_CELL, _FOR_STEEPNESS = 8, 0.6


def new_network(start: Path | None = None) -> ConfidenceNetwork:
    """Without a `start`, it begins near the restored picture."""
    network = initialised(ConfidenceNetwork, FORMAT, start)
    for name, bias in network.named_parameters():
        bias.data += 1.6 * (not start and "tail" in name and name.endswith("bias"))
    return network


def loss(result: Tensor, observed: Tensor, truth: Tensor) -> Tensor:
    after, before = (avg_pool2d((x - truth).square(), _CELL) + _UNSEEN for x in (result, observed))
    worse = (avg_pool2d(after, 3, 1) / avg_pool2d(before, 3, 1)).log().relu().mean()
    whole = after.mean((1, 2, 3)).log().mean()
    unlike = (_steepness(result) - _steepness(truth)).abs().mean()
    return (
        whole + _FOR_CELLS * after.log().mean() + _AGAINST_LOSSES * worse + _FOR_STEEPNESS * unlike
    )


def _steepness(picture: Tensor) -> Tensor:
    squares = picture.diff(dim=2)[..., 1:].square() + picture.diff(dim=3)[..., 1:, :].square()
    return (avg_pool2d(squares, _SLOPE_CELL) + 4 * _UNSEEN).log()


def train(
    network: ConfidenceNetwork, cases: list[Record], steps: int, out: Path, bf16: bool
) -> None:
    rng = torch.Generator().manual_seed(0)

    def of_a_batch(_: int) -> Tensor:
        chosen = [cases[below(rng, len(cases))] for _ in range(_BATCH)]
        planes = torch.stack([_varied(each["planes"], rng) for each in chosen]).float()
        change, truth = _change(planes, torch.stack([each["facts"] for each in chosen]))
        return loss(network(change, bf16), change.observed, truth)

    descend(network, of_a_batch, steps, out, FORMAT)


def _varied(planes: Tensor, rng: torch.Generator) -> Tensor:
    top, left = (below(rng, side - SIDE + 1) for side in planes.shape[1:])
    planes = planes[:, top : top + SIDE, left : left + SIDE]
    planes = planes.flip([axis for axis in (1, 2) if uniform(rng) < 0.5])
    return planes.mT if uniform(rng) < 0.5 else planes


def _change(planes: Tensor, facts: Tensor) -> tuple[Change, Tensor]:
    observed, restored, undershoot, misfit, brightest, truth = planes.split(1, 1)
    return Change(observed, restored, undershoot, misfit, brightest, facts), truth


@torch.no_grad()
def report(network: ConfidenceNetwork, cases: list[Record]) -> None:
    rows = []
    for each in cases:
        change, truth = _change(each["planes"][None].float(), each["facts"][None])
        pictures = change.observed, change.restored + change.undershoot, network(change)
        errors = torch.stack([(x - truth).square().mean() + _UNSEEN for x in pictures])
        rows.append(10 * (errors[0] / errors[1:]).log10())
    for name, gains in zip(("without", "with"), torch.stack(rows).T, strict=True):
        losing = int((gains < -0.3).sum())
        print(f"{name} blending: {gains.mean():.2f} dB; {losing} of {len(gains)} lose over 0.3")


def main() -> None:
    given = arguments(__doc__, CASES, STEPS)
    network = new_network(given.start)
    recycle_large_blocks()
    cases = cached(case, given.pictures, given.cache, given.cases)
    train(network, cases[_HELD_OUT:], given.steps, given.out, given.bfloat16)
    report(network, cases[:_HELD_OUT])


if __name__ == "__main__":
    main()
