"""`train_gan`."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from invprob.gan.data import Faces
from invprob.gan.recipe import Recipe
from invprob.gan.trainer import GanTrainer
from invprob.support.devices import choose_device, training_group, world_size
from invprob.support.errors import InputError
from invprob.training.run import Run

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
    """Train a `Generator` of faces, or go on with the run that `folder` holds.

    A discriminator D lowers −log D(x) − log(1 − D(G(z))) for real faces x and Gaussian z, while the
    generator G lowers −log D(G(z)). Ctrl-C finishes the step, saves and returns. Under `torchrun`
    the ranks share each batch.

    Args:
        faces: From `load_faces`.
        folder: It gets generator.safetensors, a checkpoint, samples and the losses. It refuses to
            resume with another recipe or other faces.
        recipe: A `Recipe`.
        steps: The step at which to stop. The default is 25 passes over the faces.
        minutes: Stop after this long, if that comes first.
        save_every: The number of steps between checkpoints.
        device: Where to train. "auto" prefers a GPU.
        progress: Called as `progress(step, steps)` after each step.

    Returns:
        An object with `generator`, the file for `load_generator`; the `steps` and `images_seen` so
        far; and whether the run was `interrupted`.

    References:
        Radford, Metz and Chintala, "Unsupervised Representation Learning with Deep Convolutional
        Generative Adversarial Networks", arXiv:1511.06434.
    """
    recipe, folder, device = recipe or Recipe(), Path(folder), choose_device(device)
    pixels = _training_pixels(faces, recipe)
    steps = _EPOCHS * (len(pixels) // recipe.batch_size) if steps is None else steps
    identity = recipe.model_dump() | {"data": _fingerprint(pixels)}
    with training_group(device):
        trainer = GanTrainer(recipe, pixels, device)
        interrupted = Run(trainer, folder, identity).train(steps, minutes, save_every, progress)
        step = trainer.step
        # It holds the group, which can end its threads safely only if nothing else does.
        del trainer
    return TrainingResult(folder / GanTrainer.product, step, step * recipe.batch_size, interrupted)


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
