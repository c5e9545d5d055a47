"""invprob degrade"""

from pathlib import Path

import click

from invprob.cli import helping, options


@helping.command(
    "degrade",
    "photo.png -o blurred.png --kernel motion:15,30 --noise 2/255",
    "photo.png -o small.png --scale 2",
    explains=helping.KERNELS,
)
@click.argument("source", type=options.PATH)
@options.output("The file to write.")
@click.option(
    "--kernel",
    metavar="KERNEL",
    help="The blur; see below. Default: none, or bicubic with --scale.",
)
@click.option(
    "--scale", type=options.SCALE, default=1, help="Make the picture this many times smaller."
)
@options.added_noise("The noise to add")
@options.overwrite
@options.boundary("reflect")
@options.align
@helping.expert_option(
    "--seed", type=options.SEED, default=0, help="Another number gives other noise."
)
@options.part
def command(
    source: Path,
    output: Path,
    kernel: str | None,
    scale: int,
    noise: float,
    boundary: str,
    align: str,
    seed: int,
    part: str | None,
    overwrite: bool,
) -> None:
    """Blur, shrink and add noise, to make a test picture.

    SOURCE is a sharp picture. Give it to a restoring command as --reference, to score the result.
    """
    import numpy as np

    from invprob.cli.jobs import check_apart
    from invprob.io.images import check_writable, read, write_pictures
    from invprob.io.kernels import kernel_file, load_kernel
    from invprob.io.picture import Grid
    from invprob.io.resampling import at_file_precision, opacity_of, resampled
    from invprob.restoration.degrading import degrade
    from invprob.restoration.inputs import white_level
    from invprob.support.arrays import Planes
    from invprob.support.errors import naming

    options.check_new(output, overwrite)
    check_apart([output], kernel_file(kernel))
    picture, weights = read(source, part), load_kernel(kernel or f"bicubic:{scale}")
    check_writable(output, picture)
    peak, rng = picture.levels.white or white_level(picture.data), np.random.default_rng(seed)
    with naming(source):
        given = Planes(picture.planes(), opacity_of(picture))
        planes, opacity, _ = degrade(given, weights, noise, rng, scale, boundary, align, peak)
    (height, width), rows = planes.shape[1:3], picture.axes.index("Y")
    data = planes.reshape(*picture.stack_shape, height, width, *picture.data.shape[rows + 2 :])
    offset = (scale - 1) / 2 if align == "centre" else 0
    top, left = (offset + (taps - 1) // 2 * (boundary == "valid") for taps in weights.shape)
    grid = Grid((1 / scale, 1 / scale), (-top / scale, -left / scale))
    result = resampled(picture, at_file_precision(picture, data), grid, opacity)
    write_pictures(output, [result], peak)
    click.echo(f"{output}: {width}×{height}")
