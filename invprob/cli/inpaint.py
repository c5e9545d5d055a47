"""invprob inpaint"""

from functools import partial
from pathlib import Path
from typing import Any

import click

from invprob.cli import options


@click.command("inpaint")
@click.option("--mask", type=options.PATH, required=True, help="White where a pixel is known.")
@options.restoring("bm3d")
def command(mask: Path, **flags: Any) -> int:
    """Fill in missing pixels in files or folders."""
    from invprob.cli.restoring import Task, restore_files
    from invprob.io.images import read_mask
    from invprob.restoration.api import inpaint

    return restore_files(Task(partial(inpaint, mask=read_mask(mask))), **flags)
