"""The command and the loop that train a small network of blind deblurring on simulated cases."""

import argparse
import copy
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from invprob.support.weights import write_tensors
from invprob.training.denoiser.muon import Muon

# Muon's rate, and Adam's share of it. It rises over some steps, and falls over the last share.
_RATE, _FOR_ADAM, _WARM_UP, _DECAY = 0.0025, 0.2, 60, 0.85
_AVERAGING, _SAVE_EVERY = 0.004, 500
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


def quietened(network: nn.Module) -> None:
    """Scale down the first weights of the output layers and of the residual branches."""
    for name, weight in network.named_parameters():
        is_output = any(part in name for part in (*_OUTPUT_LAYERS, "modulation"))
        weight.data *= 0.1 if is_output else 0.3 if "second" in name else 1


def descend(
    network: nn.Module, loss: Callable[[int], Tensor], steps: int, out: Path, kind: str
) -> None:
    """`loss` takes the step's number. `out` gets the averaged weights, in the format `kind`."""
    inner, outer = list[Tensor](), list[Tensor]()
    for name, weight in network.named_parameters():
        is_outer = weight.ndim == 1 or any(part in name for part in _OUTPUT_LAYERS)
        (outer if is_outer else inner).append(weight)
    muon, adam = Muon(inner, _RATE, 0.03), torch.optim.Adam(outer, betas=(0.9, 0.99))
    average = copy.deepcopy(network)
    for step in range(steps):
        rate = _RATE * min((step + 1) / _WARM_UP, 1) * min((1 - step / steps) / _DECAY, 1)
        muon.param_groups[0]["lr"], adam.param_groups[0]["lr"] = rate, _FOR_ADAM * rate
        network.zero_grad()
        torch.autograd.backward(loss(step))
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 3.0).isfinite():
            muon.step()
            adam.step()
        for mean, latest in zip(average.parameters(), network.parameters(), strict=True):
            mean.data.lerp_(latest.data, max(_AVERAGING, 3 / (step + 3)))
        if (step + 1) % _SAVE_EVERY == 0 or step + 1 == steps:
            weights = {name: value.half() for name, value in average.state_dict().items()}
            write_tensors(out, kind, weights, {"steps": step + 1})
            print(f"step {step + 1} of {steps}", flush=True)
