"""invprob deblur"""

from pathlib import Path
from typing import Any

import click

from invprob.cli import helping, options


@helping.command(
    "deblur",
    "photo.jpg -o sharp.jpg",
    "photo.jpg -o sharp.jpg --kernel motion:15,30 --strength 2",
    "holiday/ -o sharp/",
    explains=helping.KERNELS,
)
@options.files
@click.option("--kernel", metavar="KERNEL", help="The blur, if you know it; see below.")
@click.option(
    "--force",
    is_flag=True,
    help="Undo the likeliest blur, even in a picture that would be left as it is.",
)
@click.option(
    "--save-kernel",
    type=options.PATH,
    help="Also write the kernel, to look at or to give to --kernel: .png, .npy, .csv and others.",
)
@helping.expert_option(
    "--kernel-size",
    type=options.Whole(1, 2047),
    help="Look for no blur that is wider than this many pixels.",
)
@helping.expert_option(
    "--kernel-error",
    type=options.NUMBER,
    default=0.0,
    help="How wrong --kernel may be, from 0 (exact, the default) to 1; 0.2 suits a guess. The "
    "higher it is, the more gently the picture is restored.",
)
@helping.expert_option(
    "--light",
    type=options.LIGHT,
    default="auto",
    help="How the file's values relate to the light that was blurred: in proportion (stored), by "
    "a camera's usual curve (srgb), or by a gamma like 2.2. Default: auto, which finds out.",
)
@helping.expert_option(
    "--mask",
    type=options.PATH,
    help="A picture of the same size that is black on damaged pixels and white elsewhere. The "
    "damaged ones are ignored, and filled in.",
)
@options.boundary("valid")
@options.restoring()
def command(
    kernel: str | None,
    force: bool,
    kernel_size: int | None,
    light: str | float,
    mask: Path | None,
    boundary: str,
    **flags: Any,
) -> int:
    """Undo camera shake, defocus or a known blur.

    INPUTS are pictures, or folders of them. With no --kernel, the blur is found from each picture.
    One that is sharp already, or whose blur cannot be found, is left as it was, with the reason.
    """
    if kernel is not None and kernel_size is not None:
        raise click.UsageError("--kernel-size is for an estimated kernel; leave out --kernel or it")
    from invprob.cli.restoring import restore_files
    from invprob.cli.tasks import Piece, Task
    from invprob.io.colour import light_of
    from invprob.io.kernels import kernel_file, load_kernel
    from invprob.io.masks import read_mask
    from invprob.restoration.api import Restoration, deblur

    weights = None if kernel is None else load_kernel(kernel)
    known = read_mask(mask) if mask else None

    def restore(piece: Piece, **settings: Any) -> Restoration:
        settings |= {"boundary": boundary, "kernel_size": kernel_size, "mask": known}
        chosen = light_of(piece.picture) if light == "auto" else light
        return deblur(piece.values, weights, light=chosen, force=force, **settings)

    helpers = (*kernel_file(kernel), *([mask] if mask else []))
    return restore_files(Task("deblur", restore, helpers, tells=("light", "kernel")), **flags)
