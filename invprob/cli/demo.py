"""invprob demo"""

from pathlib import Path

import click

from invprob.cli import options
from invprob.cli.terminal import print_table, progress_bar


@click.command("demo")
@options.output("A folder for the figure.", "demo-output")
@options.overwrite
def command(output: Path, overwrite: bool) -> None:
    """Blur a photograph, and restore it with LS and BP."""
    options.check_new(path := output / "demo.png", overwrite)
    from invprob._figures import save_figure
    from invprob.experiments.demo import compare, draw

    with progress_bar("restoring") as update:
        truth, blurred, runs = compare(update)
    rows = [("", "PSNR (dB)", "seconds", "iterations to within 0.2 dB", "seconds to there")]
    rows.append((blurred.name, f"{blurred.curve[-1]:.2f}", "", "", ""))
    for run in runs:
        early = run.seconds * run.arrival / len(run.curve)
        rows.append(
            (
                run.name,
                f"{run.curve[-1]:.2f}",
                f"{run.seconds:.2f}",
                str(run.arrival),
                f"{early:.2f}",
            )
        )
    print_table(rows)
    save_figure(draw(truth, blurred, runs), path)
    click.echo(f"figure: {path}")
