"""Generator files and training checkpoints: safetensors, with a format name and version."""

import json
import os
import pickle
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from invprob._errors import InputError
from invprob._files import atomic_path, packaged
from invprob.gan.networks import Generator

GENERATOR, TRAINING = "invprob-generator", "invprob-training"
_VERSION = 1


def write_tensors(path: Path, kind: str, tensors: dict[str, Tensor], notes: dict[str, Any]) -> None:
    header = {"format": kind, "version": str(_VERSION), "notes": json.dumps(notes)}
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with atomic_path(path) as partial:
        partial.write_bytes(save(plain, header))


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
    if written_as == kind and int(header["version"]) > _VERSION:
        raise InputError(f"{path}: has format version {header['version']}; upgrade invprob")
    return tensors, json.loads(header.get("notes", "{}"))


def default_generator() -> Path:
    return packaged("checkpoints") / "celeba64.safetensors"


def load_generator(path: str | os.PathLike[str] | None = None) -> Generator:
    """A generator in evaluation mode, on the CPU: z (B, 100) -> images (B, 3, 64, 64) in [0, 1].

    Without a path, the packaged one, which was trained on CelebA and is for non-commercial
    research only. A path names a file from `invprob train-gan`, or a state dict saved by
    PyTorch's DCGAN tutorial. Only tensors are ever unpickled.
    """
    file = default_generator() if path is None else Path(path)
    state = read_weights(file)
    try:
        width, channels = state["main.12.weight"].shape[:2]
        with torch.device("meta"):
            generator = Generator(width, len(state["main.0.weight"]), channels)
        generator.load_state_dict(state, assign=True)
    except (KeyError, RuntimeError, ValueError):
        raise InputError(f"{file}: does not hold the weights of a 64×64 DCGAN generator") from None
    return generator.float().eval().requires_grad_(False)


def read_weights(path: Path) -> dict[str, Tensor]:
    """A state dict from a safetensors or torch file, without DataParallel's prefix."""
    if not path.is_file():
        raise InputError(f"{path}: no such file of weights")
    with path.open("rb") as opened:
        is_safetensors = opened.read(9)[8:] == b"{"
    stored = read_tensors(path, GENERATOR)[0] if is_safetensors else _read_state_dict(path)
    return {name.removeprefix("module."): tensor for name, tensor in stored.items()}


def _read_state_dict(path: Path) -> dict[str, Tensor]:
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError, OSError):
        state = None
    if not isinstance(state, dict) or not all(isinstance(v, Tensor) for v in state.values()):
        raise InputError(
            f"{path}: is damaged, or holds more than tensors and is not safe to load; "
            "save it with torch.save(network.state_dict(), path)"
        )
    return state
