"""invprob train-denoiser"""

from pathlib import Path
from typing import Any

import click

from invprob.cli import options
from invprob.cli.terminal import progress_bar


@click.command("train-denoiser")
@click.argument("data", nargs=-1, required=True, type=options.PATH)
@options.output("The run's folder. A second run resumes it.")
@click.option("--config", type=options.PATH, help="A recipe in TOML, such as denoiser/unrolled.")
@click.option("--start", metavar="FILE", help="Go on from these weights, or from: packaged.")
@click.option("--steps", type=options.COUNT, help="The length of the whole run.")
@click.option("--minutes", type=options.NUMBER, help="Pause after this long.")
@click.option("--save-every", type=options.COUNT, default=500, show_default=True)
@click.option("--batch-size", type=int)
@click.option("--holdout", type=int, help="How many pictures to keep for validation.")
@click.option("--precision", type=click.Choice(["auto", "fp32", "bf16", "fp16"]))
@click.option("--seed", type=int)
@options.device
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
    """Train the learned prior on clean pictures, from folders or zips."""
    from invprob._devices import rank
    from invprob.experiments.config import find_configs, read_config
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
