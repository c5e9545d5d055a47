"""invprob denoise"""

from typing import Any

import click

from invprob.cli import options


@click.command("denoise")
@options.restoring(has_fidelity=False)
def command(**flags: Any) -> int:
    """Remove noise from files or folders."""
    from invprob.cli.restoring import restore_files
    from invprob.cli.tasks import Piece, Task
    from invprob.restoration.api import Restoration, denoise

    def restore(piece: Piece, **settings: Any) -> Restoration:
        return denoise(piece.values, **settings)

    return restore_files(Task("denoise", restore), **flags)
