"""invprob upscale"""

from typing import Any

import click

from invprob.cli import options


@click.command("upscale")
@click.option("--scale", type=options.FACTOR, required=True, help="Above 1, like 2 or 1.5.")
@click.option("--kernel", help=f"Default: Pillow's bicubic. Or {options.KERNEL_HELP}")
@options.boundary("valid")
@options.align
@options.restoring()
def command(scale: float, kernel: str | None, boundary: str, align: str, **flags: Any) -> int:
    """Enlarge files or folders."""
    if scale % 1 and (kernel is not None or boundary != "valid"):
        raise click.UsageError(f"--kernel and --boundary need a whole --scale, not {scale:g}")
    from invprob.cli.restoring import restore_files
    from invprob.cli.tasks import Piece, Task
    from invprob.io.kernels import kernel_file, load_kernel
    from invprob.restoration.api import Restoration, upscale

    weights = None if kernel is None else load_kernel(kernel)

    def restore(piece: Piece, **settings: Any) -> Restoration:
        return upscale(piece.values, scale, weights, boundary=boundary, align=align, **settings)

    first_at = None if align == "centre" else 0.0
    return restore_files(Task("upscale", restore, kernel_file(kernel), scale, first_at), **flags)
