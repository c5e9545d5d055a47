"""invprob demo"""

import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from invprob.cli import helping, options
from invprob.cli.terminal import print_table, progress_bar

if TYPE_CHECKING:
    from invprob.experiments.demo import Run


@helping.command("demo", "-o demo-output")
@options.output("The folder for the pictures.", "demo-output")
@options.overwrite
def command(output: Path, overwrite: bool) -> None:
    """Deblur a shaken photograph, to see what invprob does.

    It writes shaken.png, deblurred.png and the figure demo.png. The figure also compares the two
    fidelities, least squares and back-projection, on a known blur.
    """
    figure, before, after = (output / f"{name}.png" for name in ("demo", "shaken", "deblurred"))
    for path in (figure, before, after):
        options.check_new(path, overwrite)
    from invprob.experiments import demo
    from invprob.io.images import write
    from invprob.restoration.api import deblur
    from invprob.support.figures import save_figure

    shaken, start = demo.shaken_photograph(), time.perf_counter()
    write(before, shaken)
    click.echo(f"{before}: a photograph with a simulated shake")
    with progress_bar("deblurring") as update:
        result = deblur(shaken, progress=update)
    write(after, result.x)
    seconds = time.perf_counter() - start
    click.echo(f"{after}: deblurred with no kernel given, prior {result.prior}, {seconds:.1f} s")
    with progress_bar("comparing") as update:
        blurred, runs = demo.compare_fidelities(update)
    click.echo("\nThe two fidelities, on a known blur:")
    print_table(_table(blurred, runs))
    save_figure(demo.draw(shaken, result, blurred, runs), figure)
    click.echo(
        f"\nfigure: {figure}\n\n"
        "Next, do the same yourself, and then with a photograph of your own:\n"
        f"  invprob deblur {shlex.quote(str(before))} -o sharp.png\n"
        "Or use a page in your browser:\n"
        "  invprob app"
    )


def _table(blurred: "Run", runs: "list[Run]") -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        ("", "PSNR (dB)", "seconds", "iterations to within 0.2 dB", "seconds to there"),
        (blurred.name, f"{blurred.curve[-1]:.2f}", "", "", ""),
    ]
    for run in runs:
        early = run.seconds * run.arrival / len(run.curve)
        numbers = f"{run.curve[-1]:.2f}", f"{run.seconds:.2f}", str(run.arrival), f"{early:.2f}"
        rows.append((run.name, *numbers))
    return rows
