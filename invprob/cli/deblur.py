"""invprob deblur"""

from functools import partial
from typing import Any

import click

from invprob.cli import options


@click.command("deblur")
@click.option("--kernel", required=True, help=options.KERNEL_HELP)
@options.boundary("valid")
@options.restoring("tv")
def command(kernel: str, boundary: str, **flags: Any) -> int:
    """Undo a known blur in files or folders."""
    from invprob.cli.restoring import Task, restore_files
    from invprob.io.kernels import load_kernel
    from invprob.restoration.api import deblur

    return restore_files(
        Task(partial(deblur, kernel=load_kernel(kernel), boundary=boundary)), **flags
    )
