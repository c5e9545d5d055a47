"""invprob degrade"""

from pathlib import Path

import click

from invprob.cli import options


@click.command("degrade")
@click.argument("source", type=options.PATH)
@options.output("The degraded image.")
@click.option("--kernel", help=f"{options.KERNEL_HELP} Default with --scale: Pillow's bicubic.")
@click.option("--scale", type=options.COUNT, default=1, help="Keep one pixel in this many.")
@click.option("--noise", type=options.NOISE, default=0.0, help="Its deviation, like 2/255.")
@options.boundary("reflect")
@options.align
@click.option("--seed", type=click.IntRange(min=0), default=0)
@options.overwrite
def command(
    source: Path,
    output: Path,
    kernel: str | None,
    scale: int,
    noise: float,
    boundary: str,
    align: str,
    seed: int,
    overwrite: bool,
) -> None:
    """Blur, reduce and add noise, to make a test image."""
    import numpy as np

    from invprob._errors import naming
    from invprob.io.images import check_writable, read_image, resampled, write_image
    from invprob.io.kernels import load_kernel
    from invprob.restoration.arrays import white_level
    from invprob.restoration.degrading import degrade
    from invprob.restoration.problems import first_sample

    options.check_new(output, overwrite)
    picture, weights = read_image(source), load_kernel(kernel or f"bicubic:{scale}")
    check_writable(output, picture)
    peak, rng = white_level(picture.pixels), np.random.default_rng(seed)
    with naming(source):
        pages = [
            degrade(p, weights, noise, rng, scale, boundary, align, peak) for p in picture.pixels
        ]
    cropped = [(taps - 1) // 2 if boundary == "valid" else 0 for taps in weights.shape]
    first_at = [-(first_sample(scale, align) + margin) / scale for margin in cropped]
    write_image(output, resampled(picture, np.stack(pages), 1 / scale, first_at), peak)
    click.echo(f"{output}: {pages[0].shape[1]}×{pages[0].shape[0]}")
