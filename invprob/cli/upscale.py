"""invprob upscale"""

from typing import Any

import click

from invprob.cli import options


@click.command("upscale")
@click.option("--scale", type=click.IntRange(2, 500), required=True)
@click.option("--kernel", help=f"Default: Pillow's bicubic. Or {options.KERNEL_HELP}")
@options.boundary("valid")
@options.align
@options.restoring("bm3d")
def command(scale: int, kernel: str | None, boundary: str, align: str, **flags: Any) -> int:
    """Enlarge files or folders by a whole factor."""
    from invprob.cli.restoring import restore_files
    from invprob.cli.tasks import Piece, Task
    from invprob.io.kernels import kernel_file, load_kernel
    from invprob.restoration.api import Restoration, upscale

    weights = load_kernel(kernel or f"bicubic:{scale}")

    def restore(piece: Piece, **settings: Any) -> Restoration:
        return upscale(piece.values, scale, weights, boundary=boundary, align=align, **settings)

    first_at = None if align == "centre" else 0.0
    return restore_files(Task("upscale", restore, kernel_file(kernel), scale, first_at), **flags)
