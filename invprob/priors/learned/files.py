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


class Networks(NamedTuple):
    """One network removes white noise. Copies that were trained further take a restoration's steps,
    and remove a camera's grain. Shared weights would do each job worse.

    Without its copy, `restoring` is `denoising`. Version 1 of the format has no `camera`.
    """

    denoising: Network
    restoring: Network
    camera: Network | None = None


def packaged_weights() -> Path:
    return packaged("checkpoints") / "denoiser.safetensors"


def save_networks(path: Path, networks: Networks, notes: dict[str, Any]) -> None:
    """Half precision halves the file, and changes a result by far less than 0.01 dB."""
    denoising = networks.denoising
    weights = denoising.state_dict()
    for role, network in networks._asdict().items():
        if network is not None and network is not denoising:
            weights.update(network.state_dict(prefix=f"{role}."))
    shape = {"widths": denoising.widths, "blocks": denoising.blocks}
    write_tensors(path, _FORMAT, {name: w.half() for name, w in weights.items()}, notes | shape)


def load_networks(path: Path) -> Networks:
    """The networks in float32, on the CPU."""
    if not path.is_file():
        raise InputError(f"{path}: no such file of weights")
    weights, notes = read_tensors(path, _FORMAT)

    def copy_for(role: str) -> Network | None:
        names = [name for name in weights if name.startswith(f"{role}.")]
        own = {name.removeprefix(f"{role}."): weights.pop(name) for name in names}
        return _network(own, notes) if own else None

    try:
        restoring, camera = copy_for("restoring"), copy_for("camera")
        denoising = _network(weights, notes)
        return Networks(denoising, restoring or denoising, camera)
    except (KeyError, RuntimeError, TypeError, ValueError):
        raise InputError(
            f"{path}: does not hold a denoiser; give a file from `invprob train-denoiser`"
        ) from None


def _network(weights: dict[str, Tensor], notes: dict[str, Any]) -> Network:
    with torch.device("meta"):
        network = Network(notes["widths"], notes["blocks"])
    network.load_state_dict(weights, assign=True)
    return network.float()
