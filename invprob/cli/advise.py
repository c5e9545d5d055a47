"""invprob advise"""

import json
from pathlib import Path

import click

from invprob.cli import helping, options


@helping.command(
    "advise", "--kernel uniform:9 --noise 2/255", "--scale 3", explains=helping.KERNELS
)
@click.option(
    "--kernel", metavar="KERNEL", help="The blur; see below. Default: bicubic with --scale."
)
@click.option(
    "--scale", type=options.SCALE, default=1, help="How many times smaller the picture was made."
)
@options.added_noise("The noise in the picture")
@click.option(
    "--figure",
    "--plot",
    type=options.PATH,
    help="Also plot the spectrum: how much of each pattern in a picture survives.",
)
@options.overwrite
@helping.expert_option(
    "--size",
    type=options.Whole(1, 8192),
    default=64,
    show_default=True,
    help="The side of the square picture for which the answer is worked out.",
)
@options.as_json
def command(
    kernel: str | None,
    scale: int,
    noise: float,
    size: int,
    figure: Path | None,
    as_json: bool,
    overwrite: bool,
) -> None:
    """Say whether back-projection or least squares suits a blur.

    These are the two choices of --fidelity. The answer follows from the blur and the noise alone,
    so no picture is needed.
    """
    if kernel is None and scale == 1:
        raise click.UsageError("give --kernel, --scale or both")
    if figure:
        options.check_figure(figure, overwrite)
    from invprob.advice import advise
    from invprob.cli.jobs import check_apart
    from invprob.io.kernels import kernel_file, load_kernel
    from invprob.operators.convolution import Downsample
    from invprob.operators.separable import split_kernel

    check_apart([figure] if figure else [], kernel_file(kernel))
    weights = load_kernel(kernel := kernel or f"bicubic:{scale}")
    side = max(size, 2 * max(weights.shape))
    # Without a separable kernel, only a side that the scale divides has a closed form.
    side += 0 if split_kernel(weights) and side <= 1024 else -side % scale
    advice = advise(Downsample(weights, (side, side), scale), noise)
    if as_json:
        names = ("rank", "condition", "coincide", "observations", "fidelity", "eps", "reason")
        click.echo(json.dumps({"size": side} | {name: getattr(advice, name) for name in names}))
    else:
        click.echo(f"For a {side}×{side} image with circular borders:\n{advice}")
    if figure:
        from invprob.support.figures import save_figure, spectrum_plot

        title = kernel + f", scale {scale}" * (scale > 1)
        save_figure(spectrum_plot(advice.singular_values.square().numpy(), title), figure)
