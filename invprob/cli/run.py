"""invprob run"""

from pathlib import Path

import click

from invprob.cli import helping, options
from invprob.cli.terminal import print_table, progress_bar, show_warning


@helping.command("run", "paper/tv-deblur -o runs/tv --quick", "my-study.toml -o runs/mine")
@click.argument("configs", nargs=-1, required=True, type=options.PATH)
@options.output(
    "The folder for the results and the report. Repeat the command to go on from there."
)
@click.option(
    "--data",
    type=options.PATH,
    help="The folder of test pictures. Default: the one in the variable INVPROB_DATA, or else a "
    "cache into which they are downloaded.",
)
@click.option(
    "--quick", is_flag=True, help="Run a much smaller form of each study, to see that it works."
)
@options.device
def command(
    configs: tuple[Path, ...], output: Path, data: Path | None, quick: bool, device: str
) -> None:
    """Run experiments, and write a report with tables and plots.

    CONFIGS are TOML files that each describe a study. "paper" stands for all of the paper's, and a
    name like paper/tv-deblur for one of them.
    """
    from invprob.experiments.report import QUICK_NOTICE
    from invprob.experiments.runner import load_studies, run_studies
    from invprob.support.devices import choose_device

    chosen, studies = choose_device(device), load_studies(configs, data, quick)
    with progress_bar("cells", "cell") as update:
        outcomes = run_studies(studies, output, chosen, quick, update)
    for outcome in outcomes:
        if outcome.settings:
            click.echo(f"{outcome.study}: {outcome.problem}")
            print_table([row[: 5 + len(outcome.metrics)] for row in outcome.table()])
            click.echo()
    # A quick run's grids are cut short on purpose.
    for line in (line for outcome in outcomes if not quick for line in outcome.warnings()):
        show_warning(line)
    if outcomes:
        click.echo(f"{QUICK_NOTICE}\n" * quick + f"report: {output / 'report.html'}")
