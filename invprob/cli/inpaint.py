"""invprob inpaint"""

from pathlib import Path
from typing import Any

import click

from invprob.cli import helping, options


@helping.command("inpaint", "scan.png -o mended.png --mask scratches.png")
@options.files
@click.option(
    "--mask",
    type=options.PATH,
    required=True,
    help="A picture of the same size: black where pixels are to be filled in, and white elsewhere.",
)
@options.restoring()
def command(mask: Path, **flags: Any) -> int:
    """Fill in scratches, specks and missing pixels.

    INPUTS are pictures, or folders of them. To paint the mask with a brush, use invprob app.
    """
    from invprob.cli.restoring import restore_files
    from invprob.cli.tasks import FileTask, Piece
    from invprob.io.masks import read_mask
    from invprob.restoration.api import Restoration, inpaint

    known = read_mask(mask)

    def restore(piece: Piece, **settings: Any) -> Restoration:
        return inpaint(piece.values, known, **settings)

    return restore_files(FileTask("inpaint", restore, (mask,), keeps_missing=False), **flags)
