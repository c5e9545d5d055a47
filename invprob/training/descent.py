"""Training a small packaged network on simulated cases, in the loop that all networks share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from invprob.support.weights import read_tensors, write_tensors
from invprob.training.muon import MuonTrainer
from invprob.training.run import Run

_Network = TypeVar("_Network", bound=nn.Module)
# Muon's rate, and Adam's share of it. It rises over some steps, and falls over the last share.
_RATE, _FOR_ADAM, _WARM_UP, _DECAY = 0.0025, 0.2, 60, 0.85
_WEIGHT_DECAY, _LARGEST_GRADIENT, _AVERAGING, _SAVE_EVERY = 0.03, 3.0, 0.996, 500
_OUTPUT_LAYERS = ("tail", "judge")


def arguments(description: str | None, cases: int, steps: int) -> argparse.Namespace:
    """`cases` and `steps` are the defaults: as many as the packaged weights had."""
    parser = argparse.ArgumentParser(description=description)
    for name in ("pictures", "cache", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--cases", type=int, default=cases)
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--bfloat16", action="store_true", help="for a processor that has it")
    return parser.parse_args()


def initialised(build: Callable[[], _Network], kind: str, start: Path | None = None) -> _Network:
    """From `start`; or at random, with the output layers and the residual branches scaled down."""
    with torch.random.fork_rng(devices=()):
        torch.manual_seed(0)
        network = build()
    for name, weight in network.named_parameters():
        is_output = any(part in name for part in (*_OUTPUT_LAYERS, "modulation"))
        weight.data *= 0.1 if is_output else 0.3 if "second" in name else 1
    if start:
        network.load_state_dict(read_tensors(start, kind)[0])
    return network


def descend(
    network: nn.Module, loss: Callable[[int], Tensor], steps: int, out: Path, kind: str
) -> None:
    """`loss` takes the step's number. `out` gets the averaged weights, in the format `kind`.

    The checkpoint and the losses are in a folder beside it, from which a stopped run goes on.
    """

    class OnSimulations(MuonTrainer):
        loss_names, product = ("loss",), out.name

        def advance(self) -> Tensor:
            rate = (
                _RATE
                * min((self.step + 1) / _WARM_UP, 1)
                * min((1 - self.step / steps) / _DECAY, 1)
            )
            self.descend(value := loss(self.step), rate, _FOR_ADAM, _LARGEST_GRADIENT, _AVERAGING)
            return value.detach()

        def publish(self, folder: Path, identity: dict[str, Any]) -> None:
            weights = {name: value.half() for name, value in self.average.state_dict().items()}
            write_tensors(out, kind, weights, {"steps": self.step})

    trainer = OnSimulations(network, _OUTPUT_LAYERS, _WEIGHT_DECAY, 0, "fp32", torch.device("cpu"))
    Run(trainer, out.with_suffix(".run"), {"steps": steps}).train(steps, None, _SAVE_EVERY, None)
