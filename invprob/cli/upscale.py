"""invprob upscale"""

from typing import Any

import click

from invprob.cli import helping, options


@helping.command(
    "upscale",
    "small.png -o large.png --scale 2",
    "small.png -o large.png --scale 3 --kernel gaussian:1.6",
    explains=helping.KERNELS,
)
@options.files
@click.option(
    "--scale",
    type=options.FACTOR,
    required=True,
    help="How many times wider and taller the result is, like 2 or 1.5.",
)
@helping.expert_option(
    "--kernel",
    metavar="KERNEL",
    help="The blur with which the picture was made small; see below. It needs a whole --scale. "
    "Default: bicubic, as in most programs.",
)
@options.boundary("valid")
@options.align
@options.restoring()
def command(scale: float, kernel: str | None, boundary: str, align: str, **flags: Any) -> int:
    """Enlarge pictures, with sharper edges than resizing gives.

    INPUTS are pictures, or folders of them.
    """
    if scale % 1 and (kernel is not None or boundary != "valid"):
        raise click.UsageError(f"--kernel and --boundary need a whole --scale, not {scale:g}")
    from invprob.cli.restoring import restore_files
    from invprob.cli.tasks import FileTask, Piece
    from invprob.io.kernels import kernel_file, load_kernel
    from invprob.restoration.api import Restoration, upscale

    weights = None if kernel is None else load_kernel(kernel)

    def restore(piece: Piece, **settings: Any) -> Restoration:
        return upscale(piece.values, scale, weights, boundary=boundary, align=align, **settings)

    first_at = None if align == "centre" else 0.0
    return restore_files(
        FileTask("upscale", restore, kernel_file(kernel), scale, first_at), **flags
    )
