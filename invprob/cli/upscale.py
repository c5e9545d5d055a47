"""invprob upscale"""

from functools import partial
from typing import Any

import click

from invprob.cli import options


@click.command("upscale")
@click.option("--scale", type=click.IntRange(min=2), required=True)
@click.option("--kernel", help=f"Default: Pillow's bicubic. Or {options.KERNEL_HELP}")
@options.boundary("valid")
@options.align
@options.restoring("bm3d")
def command(scale: int, kernel: str | None, boundary: str, align: str, **flags: Any) -> int:
    """Enlarge files or folders by a whole factor."""
    from invprob.cli.restoring import Task, restore_files
    from invprob.io.kernels import load_kernel
    from invprob.restoration.api import upscale
    from invprob.restoration.problems import first_sample

    weights = load_kernel(kernel or f"bicubic:{scale}")
    restore = partial(upscale, scale=scale, kernel=weights, boundary=boundary, align=align)
    return restore_files(Task(restore, scale, first_sample(scale, align)), **flags)
