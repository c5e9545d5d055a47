"""The file of a trained network."""

from pathlib import Path
from typing import Any

import torch

from invprob._errors import InputError
from invprob._files import packaged
from invprob._weights import read_tensors, write_tensors
from invprob.priors.learned.network import Network

_FORMAT = "invprob-denoiser"


def packaged_weights() -> Path:
    return packaged("checkpoints") / "denoiser.safetensors"


def save_network(path: Path, network: Network, notes: dict[str, Any]) -> None:
    """Half precision halves the file, and changes a result by far less than 0.01 dB."""
    weights = {name: weight.half() for name, weight in network.state_dict().items()}
    shape = {"widths": network.widths, "blocks": network.blocks}
    write_tensors(path, _FORMAT, weights, notes | shape)


def load_network(path: Path) -> Network:
    """The network in float32, on the CPU."""
    if not path.is_file():
        raise InputError(f"{path}: no such file of weights")
    weights, notes = read_tensors(path, _FORMAT)
    try:
        with torch.device("meta"):
            network = Network(notes["widths"], notes["blocks"])
        network.load_state_dict(weights, assign=True)
    except (KeyError, RuntimeError, TypeError, ValueError):
        raise InputError(
            f"{path}: does not hold a denoiser; give a file from `invprob train-denoiser`"
        ) from None
    return network.float()
