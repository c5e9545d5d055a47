"""invprob train-denoiser"""

from pathlib import Path
from typing import Any

import click

from invprob.cli import helping, options
from invprob.cli.terminal import progress_bar


@helping.command("train-denoiser", "photos/ -o mine --start packaged --config denoiser/unrolled")
@options.training_run
@click.option(
    "--steps", type=options.COUNT, help="The steps of the whole training. Default: the recipe's."
)
@click.option(
    "--start",
    metavar="FILE",
    help="Begin with these weights; the word packaged means invprob's own. Default: random ones.",
)
@click.option(
    "--config",
    type=options.PATH,
    help="The recipe: a TOML file of settings, or a packaged one like denoiser/unrolled. Flags "
    "overrule it.",
)
@helping.expert_option(
    "--holdout",
    type=int,
    metavar="N",
    help="How many pictures to keep out of training, to measure progress on.",
)
@options.training_settings
def command(
    data: tuple[Path, ...],
    output: Path,
    config: Path | None,
    start: str | None,
    minutes: float | None,
    save_every: int,
    device: str,
    **changes: Any,
) -> None:
    """Train the learned prior on your own pictures.

    DATA are folders or zip files of sharp, clean pictures. Give the result to a restoring command
    with --prior learned --weights FILE. With --start, the default recipe adapts the weights that
    denoise uses, and denoiser/unrolled those that deblur, upscale and inpaint use.
    """
    from invprob.experiments.config import find_configs, read_config
    from invprob.support.devices import rank
    from invprob.training.denoiser.api import train_denoiser
    from invprob.training.denoiser.recipe import DenoiserRecipe

    recipe = read_config(find_configs(config)[0], DenoiserRecipe).model_dump() if config else {}
    recipe |= {key: value for key, value in changes.items() if value is not None}
    with progress_bar("training", "step") as update:
        rest: dict[str, Any] = {"start": start, "minutes": minutes, "save_every": save_every}
        result = train_denoiser(data, output, recipe, device=device, progress=update, **rest)
    if rank() == 0:
        click.echo(f"{result.weights}: step {result.steps}")
    if result.interrupted:
        raise click.Abort
