"""invprob train-gan"""

from pathlib import Path
from typing import Any

import click

from invprob.cli import helping, options
from invprob.cli.terminal import progress_bar, show_warning


@helping.command("train-gan", "img_align_celeba.zip -o runs/celeba --minutes 60")
@options.training_run
@click.option(
    "--steps",
    type=options.COUNT,
    help="Stop at this step. Default: after 25 passes over the faces.",
)
@click.option(
    "--config",
    type=options.PATH,
    help="The recipe: a TOML file of settings, or a packaged one like gan/packaged. Flags overrule "
    "it. Default: the paper's.",
)
@click.option("--images", type=int, metavar="N", help="Use only the first N faces.")
@helping.expert_option(
    "--width",
    type=int,
    metavar="N",
    help="The generator's size: the channels of its narrowest layer. Default: the recipe's.",
)
@helping.expert_option(
    "--discriminator-width",
    type=int,
    metavar="N",
    help="The same, for the network that tells real faces from generated ones.",
)
@options.training_settings
def command(
    data: tuple[Path, ...],
    output: Path,
    config: Path | None,
    steps: int | None,
    minutes: float | None,
    save_every: int,
    device: str,
    **changes: Any,
) -> None:
    """Train a face generator (a DCGAN) for invprob recover.

    DATA are folders or zip files of faces, such as the CelebA collection.
    """
    from invprob.experiments.config import find_configs, read_config, validated
    from invprob.gan.data import load_faces
    from invprob.gan.recipe import Recipe
    from invprob.gan.training import train_gan
    from invprob.support.devices import choose_device, rank

    chosen, changes = choose_device(device), {k: v for k, v in changes.items() if v is not None}
    recipe = (
        read_config(find_configs(config)[0], Recipe, changes)
        if config
        else validated(Recipe, changes)
    )
    with progress_bar("reading", "image") as update:
        faces = load_faces(data, recipe.images, update)
    if faces.unreadable and rank() == 0:
        show_warning(
            f"skipped {len(faces.unreadable)} unreadable files, like {faces.unreadable[0]}"
        )
    with progress_bar("training", "step") as update:
        limits: dict[str, Any] = {"steps": steps, "minutes": minutes, "save_every": save_every}
        result = train_gan(faces, output, recipe, device=chosen, progress=update, **limits)
    if rank() == 0:
        click.echo(f"{result.generator}: step {result.steps}, {result.images_seen:,} images seen")
    if result.interrupted:
        raise click.Abort
