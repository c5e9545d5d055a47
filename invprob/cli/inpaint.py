"""invprob inpaint"""

from pathlib import Path
from typing import Any

import click

from invprob.cli import options


@click.command("inpaint")
@click.option("--mask", type=options.PATH, required=True, help="White where a pixel is known.")
@options.restoring()
def command(mask: Path, **flags: Any) -> int:
    """Fill in missing pixels in files or folders."""
    from invprob.cli.restoring import restore_files
    from invprob.cli.tasks import Piece, Task
    from invprob.io.masks import read_mask
    from invprob.restoration.api import Restoration, inpaint

    known = read_mask(mask)

    def restore(piece: Piece, **settings: Any) -> Restoration:
        return inpaint(piece.values, known, **settings)

    return restore_files(Task("inpaint", restore, (mask,), keeps_missing=False), **flags)
