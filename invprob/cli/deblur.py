"""invprob deblur"""

from pathlib import Path
from typing import Any

import click

from invprob.cli import helping, options


def _region(context: click.Context, flag: click.Parameter, text: str | None) -> Any:
    """A box, or the path of a mask."""
    if text is None:
        return None
    if (path := options.PATH.convert(text, flag, context)).is_file():
        return path
    try:
        top, left, height, width = map(int, text.split(","))
    except ValueError:
        message = f"{text} is no file, nor TOP,LEFT,HEIGHT,WIDTH in pixels like 40,200,120,300"
        raise click.BadParameter(message) from None
    return top, left, height, width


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
    "--region",
    callback=_region,
    metavar="FILE|TOP,LEFT,HEIGHT,WIDTH",
    help="Find and undo the blur only here, as for a face or a number plate: a box in pixels, or a "
    "picture of the same size that is white on the region.",
)
@click.option(
    "--save-kernel",
    type=options.PATH,
    help="Also write the kernel, to look at or to give to --kernel: .png, .npy, .csv and others. "
    "An .npz file also holds a field of kernels.",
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
    region: Path | tuple[int, ...] | None,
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
    if kernel is None and flags["uncertainty"]:
        raise click.UsageError(
            "--uncertainty needs --kernel: an estimated one's error is not known"
        )
    from invprob.cli.restoring import restore_files
    from invprob.cli.stacks import Blurs
    from invprob.cli.tasks import FileTask, Piece
    from invprob.io.colour import light_of
    from invprob.io.kernels import kernel_file, load_blur
    from invprob.io.masks import read_mask, read_region
    from invprob.restoration.api import Restoration, deblur
    from invprob.restoration.tasks.deblurring import Search

    weights = None if kernel is None else load_blur(kernel)
    known = read_mask(mask) if mask else None
    inside = read_region(region) if isinstance(region, Path) else region

    given: dict[str, Any] = {"boundary": boundary, "mask": known, "region": inside}
    page = click.get_current_context().obj
    blurs = Blurs(Search(kernel_size, force), page and page.blurs, **given)

    def restore(piece: Piece, **settings: Any) -> Restoration:
        blur: Any = blurs.of(piece, settings["peak"]) if weights is None else weights
        search: Any = {"kernel_size": kernel_size, "force": force} if blur is None else {}
        chosen = light_of(piece.picture) if light == "auto" else light
        return deblur(piece.values, blur, light=chosen, **search, **given, **settings)

    helpers = (*kernel_file(kernel), *(path for path in (mask, region) if isinstance(path, Path)))
    return restore_files(FileTask("deblur", restore, helpers, tells=("light", "kernel")), **flags)
