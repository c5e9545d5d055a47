"""A DCGAN training run and its folder: checkpoints, generators, samples and the loss log."""

import hashlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from invprob._devices import any_rank, choose_device, process_group, rank, world_size
from invprob._errors import InputError
from invprob._files import atomic_path, write_text
from invprob.gan.checkpoints import GENERATOR, TRAINING, read_tensors, write_tensors
from invprob.gan.data import Faces
from invprob.gan.recipe import Recipe
from invprob.gan.trainer import LOSSES, Trainer

_EPOCHS = 25


@dataclass(frozen=True)
class TrainingResult:
    generator: Path
    steps: int
    images_seen: int
    interrupted: bool


def train_gan(
    faces: Faces,
    folder: str | os.PathLike[str],
    recipe: Recipe | None = None,
    *,
    steps: int | None = None,
    minutes: float | None = None,
    save_every: int = 500,
    device: str | torch.device = "auto",
    progress: Callable[[int, int], None] | None = None,
) -> TrainingResult:
    """Train until step `steps` (default: 25 epochs), or for `minutes`, resuming what `folder` has.

    Ctrl-C finishes the step, saves and returns. Under `torchrun` the ranks share each batch.
    """
    recipe, folder, device = recipe or Recipe(), Path(folder), choose_device(device)
    pixels = _training_pixels(faces, recipe)
    steps = _EPOCHS * (len(pixels) // recipe.batch_size) if steps is None else steps
    deadline = time.monotonic() + (float("inf") if minutes is None else 60 * minutes)
    identity = recipe.model_dump() | {"data": _fingerprint(pixels)}
    with process_group(device), _deferred_interrupt() as interrupted:
        trainer = Trainer(recipe, pixels, device)
        log = _resume(trainer, folder, identity)
        stop = trainer.step >= steps
        while not stop:
            log.append(trainer.advance())
            cut_short = any_rank(interrupted.is_set() or time.monotonic() > deadline, device)
            stop = cut_short or trainer.step >= steps
            if stop or trainer.step % save_every == 0:
                _save(trainer, folder, identity, torch.stack(log).cpu())
            if progress:
                progress(trainer.step, steps)
    seen = trainer.step * recipe.batch_size
    return TrainingResult(
        folder / "generator.safetensors", trainer.step, seen, interrupted.is_set()
    )


def _training_pixels(faces: Faces, recipe: Recipe) -> Tensor:
    count = min(recipe.images, len(faces.pixels)) - recipe.holdout
    if count < recipe.batch_size:
        raise InputError(
            f"{max(count, 0)} training images do not fill a batch of {recipe.batch_size}; "
            "give more images or a smaller batch size"
        )
    if recipe.batch_size < 2 * world_size():
        raise InputError(f"a batch of {recipe.batch_size} is too small for {world_size()} ranks")
    return faces.pixels[:count]


def _fingerprint(pixels: Tensor) -> str:
    digest = hashlib.sha256(pixels.permute(0, 2, 3, 1).contiguous().numpy().data)
    return f"{len(pixels)} images, sha256 {digest.hexdigest()[:16]}"


def _resume(trainer: Trainer, folder: Path, identity: dict[str, Any]) -> list[Tensor]:
    """Load the folder's checkpoint, if it has one, and return the losses so far."""
    checkpoint = folder / "checkpoint.safetensors"
    if not checkpoint.exists():
        if (folder / "generator.safetensors").exists():
            raise InputError(f"{folder}: has a generator but no checkpoint; choose a new folder")
        folder.mkdir(parents=True, exist_ok=True)
        return []
    tensors, notes = read_tensors(checkpoint, TRAINING)
    for key, before in notes["run"].items():
        if identity[key] != before:
            raise InputError(
                f"{folder}: was trained with {key} = {before}, not {identity[key]}; "
                "give the same settings to resume, or choose a new folder"
            )
    log = list(tensors.pop("losses").to(trainer.device))
    trainer.load(tensors, notes)
    # A kill may have come between the checkpoint and the files that follow from it.
    _publish(trainer, folder, identity, torch.stack(log).cpu())
    return log


def _save(trainer: Trainer, folder: Path, identity: dict[str, Any], losses: Tensor) -> None:
    if not losses[-1].isfinite().all():
        raise InputError(
            f"training diverged by step {trainer.step}, and the last checkpoint is kept; "
            "try a lower learning rate or fp32 precision"
        )
    if rank() == 0:
        tensors, notes = trainer.state()
        checkpoint = folder / "checkpoint.safetensors"
        write_tensors(checkpoint, TRAINING, tensors | {"losses": losses}, notes | {"run": identity})
    _publish(trainer, folder, identity, losses)


def _publish(trainer: Trainer, folder: Path, identity: dict[str, Any], losses: Tensor) -> None:
    if rank() != 0:
        return
    from torchvision.utils import save_image

    generator = trainer.export()
    notes = {"run": identity, "images_seen": trainer.step * trainer.recipe.batch_size}
    name = f"step-{trainer.step:07d}"
    for path in (folder / "generators" / f"{name}.safetensors", folder / "generator.safetensors"):
        write_tensors(path, GENERATOR, generator.state_dict(), notes)
    z = torch.randn(64, generator.latent_dim, generator=torch.Generator().manual_seed(0))
    with atomic_path(folder / "samples" / f"{name}.png") as partial:
        save_image(generator(z.to(trainer.device)), partial)
    rows: list[tuple[str, ...]] = [("step", *LOSSES)]
    rows += [(str(k), *(f"{v:.5g}" for v in row)) for k, row in enumerate(losses.tolist(), 1)]
    write_text(folder / "losses.csv", "".join(",".join(row) + "\n" for row in rows))


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into a flag, so that no step is left half applied."""
    flag = threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    previous = {number: signal.signal(number, lambda *_: flag.set()) for number in numbers}
    try:
        yield flag
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
