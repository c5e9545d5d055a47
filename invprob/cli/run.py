"""invprob run"""

from pathlib import Path

import click

from invprob.cli import options
from invprob.cli.terminal import print_table, progress_bar


@click.command("run")
@click.argument("configs", nargs=-1, required=True, type=options.PATH)
@options.output("The run's folder. A second run resumes it.")
@click.option(
    "--data", type=options.PATH, help="The test images. Default: INVPROB_DATA, or a cache."
)
@click.option("--quick", is_flag=True, help="Run a reduced form.")
@options.device
def command(
    configs: tuple[Path, ...], output: Path, data: Path | None, quick: bool, device: str
) -> None:
    """Run studies from TOML configs; "paper" is all of the paper's."""
    from invprob._devices import choose_device
    from invprob.experiments.report import QUICK_NOTICE
    from invprob.experiments.runner import load_studies, run_studies

    chosen, studies = choose_device(device), load_studies(configs, data, quick)
    with progress_bar("cells", "cell") as update:
        outcomes = run_studies(studies, output, chosen, quick, update)
    for outcome in outcomes:
        if outcome.settings:
            click.echo(f"{outcome.study}: {outcome.problem}")
            print_table([row[:5] for row in outcome.table()])
            click.echo()
    if outcomes:
        click.echo(f"{QUICK_NOTICE}\n" * quick + f"report: {output / 'report.html'}")
