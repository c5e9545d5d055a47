"""invprob deblur"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from invprob.cli import options


@click.command("deblur")
@click.option("--kernel", help=f"Default: estimated. Or {options.KERNEL_HELP}")
@click.option(
    "--kernel-size", type=click.IntRange(1, 2047), help="The largest side of an estimated kernel."
)
@click.option("--save-kernel", type=options.PATH, help="Also write the kernel: .npy, .png, .csv…")
@click.option(
    "--light",
    type=options.LIGHT,
    default="auto",
    help="How the values relate to light: auto (default), stored, srgb, or a gamma like 2.2.",
)
@click.option("--mask", type=options.PATH, help="White where a pixel is known; the rest is filled.")
@options.boundary("valid")
@options.restoring()
def command(
    kernel: str | None,
    kernel_size: int | None,
    light: str | float,
    mask: Path | None,
    boundary: str,
    **flags: Any,
) -> int:
    """Undo camera shake, defocus or a known blur, in files or folders."""
    if kernel is not None and kernel_size is not None:
        raise click.UsageError("--kernel-size is for an estimated kernel; leave out --kernel or it")
    import numpy as np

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
        result = deblur(piece.values, weights, light=chosen, **settings)
        if result.iterations or known is not None:
            return result
        # The picture was left alone, and so should not even be rounded to the solver's floats.
        as_given = np.where(np.ma.getmaskarray(piece.values), result.x, piece.values)
        return replace(result, x=as_given)

    helpers = (*kernel_file(kernel), *([mask] if mask else []))
    return restore_files(Task("deblur", restore, helpers, tells=("light", "kernel")), **flags)
