"""invprob check-device"""

import json

import click

from invprob.cli import helping, options
from invprob.cli.terminal import print_table, progress_bar

_DIFFERS = 1


@helping.command("check-device", "--device cuda")
@click.option(
    "--device",
    default="auto",
    metavar="NAME",
    help="The device to check: cuda, cuda:N, mps or cpu. Default: the GPU that is found.",
)
@click.option(
    "--size",
    type=options.Whole(32, 2048),
    default=512,
    show_default=True,
    help="The side of the test picture, in pixels.",
)
@options.as_json
def command(device: str, size: int, as_json: bool) -> int:
    """Compare a GPU's results with the CPU's, and time both.

    Exits with 1 if a result differs by more than rounding explains, or a call fails.
    """
    from invprob.experiments import parity

    chosen, checks = parity.device_to_check(device), parity.checks(size)
    rows: list[parity.Comparison] = []
    with progress_bar("checks", "check") as update:
        for check in checks:
            update(len(rows), len(checks))
            rows.append(parity.compare(check, chosen))
    facts = parity.describe(chosen)
    if as_json:
        click.echo(json.dumps(facts | {"size": size, "checks": [row._asdict() for row in rows]}))
    else:
        click.echo("\n".join(f"{name}: {value}" for name, value in facts.items()))
        header = [f"{size}×{size}", "difference", "allowed", "CPU, s", "device, s", "result"]
        print_table([header, *(row.cells() for row in rows)])
    return 0 if all(row.agrees for row in rows) else _DIFFERS
