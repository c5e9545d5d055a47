"""invprob demo"""

import time
from pathlib import Path

import click

from invprob.cli import helping, options
from invprob.cli.app import has_page
from invprob.cli.terminal import progress_bar
from invprob.support.shell import install_line, program, quoted


@helping.command("demo", "-o demo-output")
@options.output("The folder for the pictures.", "demo-output")
@options.overwrite
def command(output: Path, overwrite: bool) -> None:
    """Deblur a shaken photograph, to see what invprob does.

    It writes shaken.png, deblurred.png and the figure demo.png. It also writes a simulated
    microscope's stack and a simulated CT scan, on which to try the other commands.
    """
    names = "demo.png", "shaken.png", "deblurred.png", "stack.tif", "scan.tif"
    figure, before, after, stack, scan = paths = [output / name for name in names]
    for path in paths:
        options.check_new(path, overwrite)
    from invprob.experiments import demo, samples
    from invprob.io.images import write, write_pictures
    from invprob.restoration.api import deblur
    from invprob.support.figures import save_figure

    shaken, start = demo.shaken_photograph(), time.perf_counter()
    write(before, shaken)
    click.echo(f"{before}: a photograph, as a shaking camera would have taken it")
    with progress_bar("deblurring") as update:
        result = deblur(shaken, progress=update)
    write(after, result.x)
    seconds = time.perf_counter() - start
    click.echo(f"{after}: the shake found from that picture alone, and undone, in {seconds:.0f} s")
    with progress_bar("drawing") as update:
        blurred, runs = demo.compare_fidelities(update)
    save_figure(demo.draw(shaken, result, blurred, runs), figure)
    usual, ours = (run.arrival for run in runs)
    click.echo(
        f"{figure}: open this to see both, close up. Below is a test with a known "
        f"blur:\n  invprob's way of sharpening takes {ours} steps there, and the usual way {usual}"
    )
    write_pictures(stack, [samples.stack()])
    write(scan, samples.sinogram())
    click.echo(f"{stack}, {scan}: a microscope's stack and a CT scan, both simulated, to try")
    click.echo(_next_steps(before))


def _next_steps(photograph: Path) -> str:
    line = f"{program()} deblur {quoted(str(photograph))} -o "
    line += quoted(str(photograph.with_name("sharp.png")))
    page = [] if has_page() else [install_line("invprob[app]")]
    return "\n  ".join(
        [
            "\nNext, do the same yourself, and then with a photograph of your own:",
            f"{line}\nOr use a page in your browser:",
            *page,
            f"{program()} app",
        ]
    )
