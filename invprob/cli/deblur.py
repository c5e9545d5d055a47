"""invprob deblur"""

from typing import Any

import click

from invprob.cli import options


@click.command("deblur")
@click.option("--kernel", required=True, help=options.KERNEL_HELP)
@options.boundary("valid")
@options.restoring("tv")
def command(kernel: str, boundary: str, **flags: Any) -> int:
    """Undo a known blur in files or folders."""
    from invprob.cli.restoring import restore_files
    from invprob.cli.tasks import Piece, Task
    from invprob.io.kernels import kernel_file, load_kernel
    from invprob.restoration.api import Restoration, deblur

    weights = load_kernel(kernel)

    def restore(piece: Piece, **settings: Any) -> Restoration:
        return deblur(piece.values, weights, boundary=boundary, **settings)

    return restore_files(Task("deblur", restore, kernel_file(kernel)), **flags)
