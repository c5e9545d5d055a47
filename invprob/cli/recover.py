"""invprob recover"""

from pathlib import Path
from typing import Any

import click

from invprob.cli import options
from invprob.cli.terminal import print_table, progress_bar, show_warning


@click.command("recover")
@click.argument("inputs", nargs=-1, required=True, type=options.PATH)
@options.output("A folder for the table and the picture grid. A second run resumes it.")
@click.option("--problem", required=True, help="sr:SCALE or cs:RATIO, like sr:3 or cs:0.5.")
@click.option(
    "--fidelity", type=click.Choice(["bp", "ls", "both"]), default="both", show_default=True
)
@click.option("--generator", type=options.PATH, help="Default: the packaged one (non-commercial).")
@click.option("--noise", type=options.NOISE, default=0.0, help="Its deviation, like 2/255.")
@click.option("--restarts", type=click.IntRange(1, 10_000), default=10, show_default=True)
@click.option("--iterations", type=click.IntRange(1, 10**6), default=2000, show_default=True)
@click.option("--fast/--full", default=True, help="--full runs every restart to the end.")
@click.option(
    "--adapt", type=click.IntRange(0, 10**6), default=0, help="Steps that adapt the weights."
)
@click.option("--back-project", is_flag=True, help="End by fitting the measurements exactly.")
@click.option("--seed", type=options.SEED, default=0)
@options.device
def command(
    inputs: tuple[Path, ...],
    output: Path,
    problem: str,
    fidelity: str,
    generator: Path | None,
    noise: float,
    iterations: int,
    device: str,
    **search: Any,
) -> None:
    """Measure faces, and recover them with a DCGAN."""
    from invprob._devices import choose_device
    from invprob.experiments.faces import face_study
    from invprob.experiments.folders import without_runs
    from invprob.experiments.runner import run_studies
    from invprob.gan.data import load_faces

    chosen, faces = choose_device(device), load_faces(without_runs(inputs))
    for name in faces.unreadable:
        show_warning(f"{name}: cannot be read, and is left out")
    search |= {"generator": str(generator)} if generator else {}
    fidelities = ["ls", "bp"] if fidelity == "both" else [fidelity]
    study = face_study(
        faces, problem, noise, fidelities, {"iterations": iterations, "options": search}
    )
    with progress_bar("recovering", "batch") as update:
        outcomes = run_studies([study], output, chosen, progress=update)
    for outcome in outcomes:
        names, _, _, means, _, *images = zip(*outcome.table(), strict=True)
        print_table([("PSNR (dB)", *names[1:]), *images, ("mean", *means[1:])])
        click.echo(f"pictures: {output / 'figures'}\nreport: {output / 'report.html'}")
