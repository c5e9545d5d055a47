"""Generator files: safetensors with a format name and version, or PyTorch's state dicts."""

import os
import pickle
from pathlib import Path

import torch
from torch import Tensor

from invprob.gan.networks import Generator
from invprob.support.errors import InputError
from invprob.support.files import packaged
from invprob.support.weights import read_tensors

GENERATOR = "invprob-generator"
# The number with which a file from before PyTorch 1.6 starts, as pickle stores it.
_OLD_MAGIC = bytes.fromhex("80028a0a6cfc9c46f9206aa85019")


def default_generator() -> Path:
    return packaged("checkpoints") / "celeba64.safetensors"


def load_generator(path: str | os.PathLike[str] | None = None) -> Generator:
    """Load a generator of 64×64 images, for `recover_latent`.

    Args:
        path: A file from `train_gan`, or a state dict saved by PyTorch's DCGAN tutorial; only
            tensors are ever unpickled. The default is the packaged generator of faces, which was
            trained on CelebA and is for non-commercial research only.

    Returns:
        A `Generator` in evaluation mode, on the CPU. The packaged one maps z (B, 100) to images
        (B, 3, 64, 64) in [0, 1].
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
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError, OSError) as error:
        if "zipfile format" in str(error) and _has_old_format(path):
            raise InputError(
                f"{path}: has the format from before PyTorch 1.6, which this release of it cannot "
                "load safely; if you trust the file, convert it with "
                "torch.save(torch.load(path, weights_only=False), path)"
            ) from None
        state = None
    if not isinstance(state, dict) or not all(isinstance(v, Tensor) for v in state.values()):
        raise InputError(
            f"{path}: is damaged, or holds more than tensors and is not safe to load; "
            "save it with torch.save(network.state_dict(), path)"
        )
    return state


def _has_old_format(path: Path) -> bool:
    with path.open("rb") as opened:
        return opened.read(len(_OLD_MAGIC)) == _OLD_MAGIC
