"""The file of trained weights."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from invprob.priors.learned.network import Network
from invprob.support.errors import InputError
from invprob.support.files import packaged
from invprob.support.weights import read_tensors, write_tensors

_FORMAT = "invprob-denoiser"
_RESTORING = "restoring."


class Networks(NamedTuple):
    """One network removes noise. A copy that was trained further takes a restoration's steps.

    Shared weights would do both jobs worse. Where there is no copy, the two are one object.
    """

    denoising: Network
    restoring: Network


def packaged_weights() -> Path:
    return packaged("checkpoints") / "denoiser.safetensors"


def save_networks(path: Path, networks: Networks, notes: dict[str, Any]) -> None:
    """Half precision halves the file, and changes a result by far less than 0.01 dB."""
    denoising, restoring = networks
    weights = denoising.state_dict()
    if restoring is not denoising:
        weights.update(restoring.state_dict(prefix=_RESTORING))
    shape = {"widths": denoising.widths, "blocks": denoising.blocks}
    write_tensors(path, _FORMAT, {name: w.half() for name, w in weights.items()}, notes | shape)


def load_networks(path: Path) -> Networks:
    """The networks in float32, on the CPU."""
    if not path.is_file():
        raise InputError(f"{path}: no such file of weights")
    weights, notes = read_tensors(path, _FORMAT)
    names = [name for name in weights if name.startswith(_RESTORING)]
    of_the_copy = {name.removeprefix(_RESTORING): weights.pop(name) for name in names}
    try:
        denoising = _network(weights, notes)
        return Networks(denoising, _network(of_the_copy, notes) if names else denoising)
    except (KeyError, RuntimeError, TypeError, ValueError):
        raise InputError(
            f"{path}: does not hold a denoiser; give a file from `invprob train-denoiser`"
        ) from None


def _network(weights: dict[str, Tensor], notes: dict[str, Any]) -> Network:
    with torch.device("meta"):
        network = Network(notes["widths"], notes["blocks"])
    network.load_state_dict(weights, assign=True)
    return network.float()
