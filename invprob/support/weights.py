"""Files of tensors: safetensors, with a format name, a version and notes in the header."""

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from invprob.support.errors import InputError
from invprob.support.files import atomic_file, packaged

_Network = TypeVar("_Network", bound=nn.Module)

# The newest version of each format, where that is not the first.
_VERSIONS = {"invprob-denoiser": 2}


def write_tensors(path: Path, kind: str, tensors: dict[str, Tensor], notes: dict[str, Any]) -> None:
    header = {"format": kind, "version": str(_VERSIONS.get(kind, 1)), "notes": json.dumps(notes)}
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with atomic_file(path) as file:
        file.write(save(plain, header))


def read_tensors(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safe_open(path, "pt") as file:
            header = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise InputError(f"{path}: is damaged or not a safetensors file ({error})") from None
    written_as = header.get("format", "")
    if written_as.startswith("invprob") and written_as != kind:
        raise InputError(f"{path}: is an {written_as} file; an {kind} file is needed")
    if written_as == kind and int(header["version"]) > _VERSIONS.get(kind, 1):
        raise InputError(f"{path}: has format version {header['version']}; upgrade invprob")
    return tensors, json.loads(header.get("notes", "{}"))


@cache
@torch.inference_mode(False)
def packaged_network(
    build: Callable[[], _Network], name: str, kind: str, device: torch.device | str = "cpu"
) -> _Network:
    """With the weights of that packaged file, in float32 and with channels last."""
    weights, _ = read_tensors(packaged("checkpoints") / name, kind)
    with torch.device("meta"):
        network = build()
    for key, value in weights.items():
        layout = torch.channels_last if value.ndim == 4 else torch.contiguous_format
        weights[key] = value.to(device, torch.float32, memory_format=layout)
    network.load_state_dict(weights, assign=True)
    return network.requires_grad_(False)
