"""invprob train-gan"""

from pathlib import Path
from typing import Any

import click

from invprob.cli import options
from invprob.cli.terminal import progress_bar, show_warning


@click.command("train-gan")
@click.argument("data", nargs=-1, required=True, type=options.PATH)
@options.output("The run's folder. A second run resumes it.")
@click.option("--config", type=options.PATH, help="A recipe in TOML. Default: the paper's.")
@click.option("--steps", type=options.COUNT, help="Stop at this step. Default: 25 epochs.")
@click.option("--minutes", type=options.NUMBER, help="Stop after this long.")
@click.option("--save-every", type=options.COUNT, default=500, show_default=True)
@click.option("--images", type=int, help="Use the first this many images.")
@click.option("--width", type=int, help="The generator's narrowest layer.")
@click.option("--discriminator-width", type=int)
@click.option("--batch-size", type=int)
@click.option("--precision", type=click.Choice(["auto", "fp32", "bf16", "fp16"]))
@click.option("--seed", type=int)
@options.device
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
    """Train the DCGAN on CelebA or other faces, from folders or zips."""
    from invprob._devices import choose_device, rank
    from invprob.experiments.config import find_configs, read_config, validated
    from invprob.gan.data import load_faces
    from invprob.gan.recipe import Recipe
    from invprob.gan.training import train_gan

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
