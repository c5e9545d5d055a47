"""`train_denoiser`."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from pydantic import ValidationError

from invprob.priors.learned.files import load_networks, packaged_weights
from invprob.support.checks import check_count
from invprob.support.devices import choose_device, rank, training_group, world_size
from invprob.support.errors import InputError
from invprob.support.memory import recycle_large_blocks
from invprob.training.denoiser.cameras import MARGIN
from invprob.training.denoiser.pictures import fingerprint, load_pictures
from invprob.training.denoiser.recipe import DenoiserRecipe
from invprob.training.denoiser.trainer import DenoiserTrainer
from invprob.training.run import Run
from invprob.training.sources import Sources


@dataclass(frozen=True)
class TrainedDenoiser:
    """`weights` is the file for `Learned`."""

    weights: Path
    steps: int
    interrupted: bool


def train_denoiser(
    sources: Sources | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    recipe: Mapping[str, Any] | None = None,
    *,
    start: str | os.PathLike[str] | None = None,
    minutes: float | None = None,
    save_every: int = 500,
    device: str | torch.device = "auto",
    progress: Callable[[int, int], None] | None = None,
) -> TrainedDenoiser:
    """Train the network of `Learned` on clean pictures, resuming what `folder` holds.

    Each step lowers the error ‖f(x + σe, σ) − x‖ on random patches x, for Gaussian e and σ up to
    75/255. A recipe with `unrolled` above 0 instead trains the copy of the network that `deblur`,
    `upscale` and `inpaint` use. It adds the error after a whole restoration, in which the network
    alternates with back-projections (as USRNet does: Zhang, Van Gool and Timofte,
    arXiv:2003.10428). A recipe with `camera` trains the copy that `denoise` uses for a camera's
    grain, film and JPEG, on simulations of those. Ctrl-C finishes the step, saves and returns.
    Under `torchrun` the ranks share each batch.

    Args:
        sources: image files, folders and zip files. A few pictures are held out for validation.
        folder: gets denoiser.safetensors, a checkpoint, the losses and the validation figure.
        recipe: settings that differ from the defaults, such as `{"steps": 2000}`.
        start: a file of weights to go on from, or "packaged". It sets the network's size.
        minutes: stop after this long; a later call goes on to the recipe's last step.
        save_every: the number of steps between checkpoints.
        device: "auto" prefers CUDA.
        progress: called with (step, steps) after each step.

    Returns:
        `.weights`, the file to give to `Learned`; `.steps` done so far; and `.interrupted`.
    """
    folder, device = Path(folder), choose_device(device)
    check_count(save_every, "save_every")
    changes, networks, origin = dict(recipe or {}), None, None
    if start is not None:
        networks = load_networks(packaged_weights() if start == "packaged" else Path(start))
        changes |= {"widths": networks.denoising.widths, "blocks": networks.denoising.blocks}
        # The copy for cameras counts only in its own training, so that older runs still resume.
        used = filter(None, networks if changes.get("camera") else networks[:2])
        weights = [weight for network in used for weight in network.state_dict().values()]
        origin = f"weights {fingerprint(weights).split()[-1]}"
    settings = _validated(changes)
    if settings.camera and start is None:
        raise InputError("a recipe with camera goes on from trained weights; give a start")
    pictures = _training_pictures(sources, settings)
    identity = settings.model_dump(mode="json") | {"data": fingerprint(pictures), "start": origin}
    recycle_large_blocks()
    with training_group(device):
        trainer = DenoiserTrainer(settings, pictures, networks, device)
        run = Run(trainer, folder, identity)
        interrupted = run.train(settings.steps, minutes, save_every, progress)
    return TrainedDenoiser(folder / trainer.product, trainer.step, interrupted)


def _validated(changes: dict[str, Any]) -> DenoiserRecipe:
    try:
        recipe = DenoiserRecipe.model_validate(changes)
    except ValidationError as failure:
        error = failure.errors()[0]
        place = " ".join(map(str, ("recipe", *error["loc"][:1])))
        raise InputError(f"{place}: {error['msg'].removeprefix('Value error, ')}") from None
    if recipe.batch_size < world_size():
        raise InputError(f"a batch of {recipe.batch_size} is too small for {world_size()} ranks")
    return recipe


def _training_pictures(
    sources: Sources | str | os.PathLike[str], recipe: DenoiserRecipe
) -> list[torch.Tensor]:
    listed = [sources] if isinstance(sources, str | os.PathLike) else sources
    side = recipe.patch + MARGIN * recipe.camera
    pictures, skipped = load_pictures(listed, side)
    if len(pictures) <= recipe.holdout:
        raise InputError(
            f"{len(pictures)} readable pictures of at least {side}×{side} are too few, as "
            f"{recipe.holdout} are held out; give more, or lower the recipe's holdout or patch"
        )
    if skipped and rank() == 0:
        warnings.warn(
            f"skipped {len(skipped)} files that are unreadable or under {side}×{side}, "
            f"like {skipped[0]}",
            stacklevel=3,
        )
    return pictures
