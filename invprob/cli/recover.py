"""invprob recover"""

from pathlib import Path
from typing import Any

import click

from invprob.cli import helping, options
from invprob.cli.terminal import print_table, progress_bar, show_warning


@helping.command(
    "recover",
    "faces/ -o recovered --problem sr:3",
    "faces/ -o recovered --problem cs:0.1 --fidelity bp --adapt 30 --back-project",
)
@click.argument("inputs", nargs=-1, required=True, type=options.PATH)
@options.output(
    "The folder for the table and the pictures. Repeat the command to go on from there."
)
@click.option(
    "--problem",
    required=True,
    metavar="KIND:N",
    help="What is done to each face. sr:3 (super-resolution) makes it 3 times smaller. cs:0.5 "
    "(compressed sensing) takes random measurements, half as many as it has values.",
)
@click.option(
    "--fidelity",
    type=click.Choice(["bp", "ls", "both"]),
    default="both",
    metavar="KIND",
    help="How a face's misfit to the measurements is judged: by back-projection (bp), by least "
    "squares (ls), or by each in turn (both, the default).",
)
@options.added_noise("The noise to add to the measurements")
@click.option(
    "--adapt",
    type=options.Whole(0, 10**6),
    default=0,
    help="After the search, fit a copy of the generator itself to each face for this many steps.",
)
@click.option(
    "--back-project", is_flag=True, help="Last, correct each face so that it fits the measurements."
)
@click.option(
    "--compare",
    metavar="PRIOR",
    help="Also recover each face as the mean of eight samples under this prior: learned, bm3d, or "
    "the name or folder of a diffusion model.",
)
@helping.expert_option(
    "--generator",
    type=options.PATH,
    help="A file from train-gan. Default: the packaged one, for non-commercial research only.",
)
@helping.expert_option(
    "--restarts",
    type=options.Whole(1, 10_000),
    default=10,
    show_default=True,
    help="From how many random faces the search starts. The best fit is kept.",
)
@helping.expert_option(
    "--iterations",
    type=options.Whole(1, 10**6),
    default=2000,
    show_default=True,
    help="The most steps that the search takes from each start.",
)
@helping.expert_option(
    "--fast/--full",
    default=True,
    help="--fast, the default, drops poor starts early and stops when nothing improves. --full "
    "takes every step from every start, as the paper does.",
)
@helping.expert_option(
    "--seed", type=options.SEED, default=0, help="Another number gives other random starts."
)
@options.device
def command(
    inputs: tuple[Path, ...],
    output: Path,
    problem: str,
    fidelity: str,
    compare: str | None,
    generator: Path | None,
    noise: float,
    iterations: int,
    device: str,
    **search: Any,
) -> None:
    """Degrade faces, and recover them with a face generator.

    This is the paper's experiment with a generative network (a DCGAN). INPUTS are sharp pictures of
    faces, or folders of them. Each is measured as --problem says, and the generator is searched for
    the face that fits best.
    """
    from invprob.experiments.faces import face_study
    from invprob.experiments.folders import without_runs
    from invprob.experiments.runner import run_studies
    from invprob.gan.data import load_faces
    from invprob.support.devices import choose_device

    chosen, faces = choose_device(device), load_faces(without_runs(inputs))
    for name in faces.unreadable:
        show_warning(f"{name}: cannot be read, and is left out")
    search |= {"generator": str(generator)} if generator else {}
    fidelities = ["ls", "bp"] if fidelity == "both" else [fidelity]
    study = face_study(
        faces, problem, noise, fidelities, {"iterations": iterations, "options": search}, compare
    )
    with progress_bar("recovering", "batch") as update:
        outcomes = run_studies([study], output, chosen, progress=update)
    for outcome in outcomes:
        names, _, _, means, _, *images = zip(*outcome.table(), strict=True)
        print_table([("PSNR (dB)", *names[1:]), *images, ("mean", *means[1:])])
        click.echo(f"pictures: {output / 'figures'}\nreport: {output / 'report.html'}")
