"""invprob denoise"""

from functools import partial
from typing import Any

from invprob.cli import helping, options


@helping.command("denoise", "night.jpg -o clean.jpg", "night.jpg -o clean.jpg --strength 0.7")
@options.files
@options.restoring(has_fidelity=False)
def command(**flags: Any) -> int:
    """Remove grain, noise and JPEG's blocks.

    INPUTS are pictures, or folders of them. The amount of noise is measured in each.
    """
    from invprob.cli.facts import describe
    from invprob.cli.restoring import restore_files
    from invprob.cli.tasks import FileTask, Piece
    from invprob.restoration.api import Restoration, denoise

    def restore(piece: Piece, **settings: Any) -> Restoration:
        return denoise(piece.values, **settings)

    return restore_files(
        FileTask("denoise", restore, describe=partial(describe, has_eps=False)), **flags
    )
