"""Train the kernel network: python -m invprob.training.kernels PICTURES CACHE OUT

PICTURES is a folder of sharp photographs, and CACHE keeps the simulated cases. OUT gets the weights
every few hundred steps. The packaged ones are checkpoints/kernels.safetensors.
"""

from pathlib import Path

import torch

from invprob.blind import shapes
from invprob.blind.network import FORMAT, KernelNetwork
from invprob.blind.patches import RADIUS
from invprob.training.descent import arguments, descend, initialised
from invprob.training.kernels.attempts import Attempts
from invprob.training.kernels.cases import SIDE, case
from invprob.training.simulations import Record, cached

CASES, STEPS = 10_000, 27_800
# A case whose stored grey has a lower deviation is blank.
_LEAST_CONTRAST = 0.008


def train(network: KernelNetwork, cases: list[Record], steps: int, out: Path, bf16: bool) -> None:
    rng = torch.Generator().manual_seed(0)
    cases = [each for each in cases if each["layers"][0].float().std() > _LEAST_CONTRAST]
    long = [each for each in cases if 24 < shapes.span(each["kernel"]) < 46] or cases
    small, usual = (Attempts(cases, side, RADIUS, rng) for side in (80, 128))
    turns = [small, usual, usual, small, usual, usual, Attempts(long, SIDE, 24, rng), usual]
    descend(network, lambda step: turns[step % len(turns)].loss(network, bf16), steps, out, FORMAT)


def main() -> None:
    given = arguments(__doc__, CASES, STEPS)
    # It starts near plain least squares on the Wiener estimate.
    network = initialised(KernelNetwork, FORMAT, given.start)
    cases = cached(case, given.pictures, given.cache, given.cases)
    train(network, cases, given.steps, given.out, given.bfloat16)


if __name__ == "__main__":
    main()
