"""Train the kernel network: python -m invprob.training.kernels PICTURES CACHE OUT

PICTURES is a folder of sharp photographs, and CACHE keeps the simulated cases. OUT gets the weights
every few hundred steps. The packaged ones are checkpoints/kernels.safetensors.
"""

import argparse
import copy
from pathlib import Path

import torch

from invprob.blind import shapes
from invprob.blind.network import FORMAT, KernelNetwork
from invprob.blind.patches import LEAST_CONTRAST, RADIUS
from invprob.support.weights import read_tensors, write_tensors
from invprob.training.denoiser.muon import Muon
from invprob.training.kernels.attempts import Attempts
from invprob.training.kernels.cases import SIDE, case
from invprob.training.simulations import Record, cached

CASES, STEPS = 8000, 15_400
# Muon's rate, and Adam's share of it. It rises over some steps, and falls over the last share.
_RATE, _FOR_ADAM, _WARM_UP, _DECAY = 0.0025, 0.2, 60, 0.85
_AVERAGING, _SAVE_EVERY = 0.004, 500


def new_network() -> KernelNetwork:
    """It starts near plain least squares on the Wiener estimate."""
    with torch.random.fork_rng(devices=()):
        torch.manual_seed(0)
        network = KernelNetwork()
    for name, weight in network.named_parameters():
        is_output = any(part in name for part in ("tail", "modulation", "judge"))
        weight.data *= 0.1 if is_output else 0.3 if "second" in name else 1
    return network


def train(network: KernelNetwork, cases: list[Record], steps: int, out: Path, bf16: bool) -> None:
    rng = torch.Generator().manual_seed(0)
    cases = [each for each in cases if each["layers"][0].float().std() > LEAST_CONTRAST]
    long = [each for each in cases if 24 < shapes.span(each["kernel"]) < 46] or cases
    small, usual = (Attempts(cases, side, RADIUS, rng) for side in (80, 128))
    turns = [small, usual, usual, small, usual, usual, Attempts(long, SIDE, 24, rng), usual]
    inner, outer = list[torch.Tensor](), list[torch.Tensor]()
    for name, weight in network.named_parameters():
        (outer if weight.ndim == 1 or "tail" in name or "judge" in name else inner).append(weight)
    muon, adam = Muon(inner, _RATE, 0.03), torch.optim.Adam(outer, betas=(0.9, 0.99))
    average = copy.deepcopy(network)
    for step in range(steps):
        rate = _RATE * min((step + 1) / _WARM_UP, 1) * min((1 - step / steps) / _DECAY, 1)
        muon.param_groups[0]["lr"], adam.param_groups[0]["lr"] = rate, _FOR_ADAM * rate
        network.zero_grad()
        loss = turns[step % len(turns)].loss(network, bf16)
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 3.0).isfinite():
            muon.step()
            adam.step()
        for mean, latest in zip(average.parameters(), network.parameters(), strict=True):
            mean.data.lerp_(latest.data, max(_AVERAGING, 3 / (step + 3)))
        if (step + 1) % _SAVE_EVERY == 0 or step + 1 == steps:
            weights = {name: value.half() for name, value in average.state_dict().items()}
            write_tensors(out, FORMAT, weights, {"steps": step + 1})
            print(f"step {step + 1} of {steps}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("pictures", "cache", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--cases", type=int, default=CASES)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--bfloat16", action="store_true", help="for a processor that has it")
    given, network = parser.parse_args(), new_network()
    if given.start:
        network.load_state_dict(read_tensors(given.start, FORMAT)[0])
    cases = cached(case, given.pictures, given.cache, given.cases)
    train(network, cases, given.steps, given.out, given.bfloat16)


if __name__ == "__main__":
    main()
