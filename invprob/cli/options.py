"""Flags that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from invprob._errors import InputError

PATH = click.Path(path_type=Path)
COUNT = click.IntRange(min=1)
KERNEL_HELP = "uniform:9, gaussian:1.6, disk:3.5, motion:15,30, or a file (FILE.mat:N picks one)."
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class _Number(click.ParamType):  # type: ignore[type-arg]
    """A decimal, or a fraction like 2/255 or 20/255^2."""

    name = "number"

    def __init__(self, is_share: bool) -> None:
        self._is_share = is_share

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        top, is_fraction, bottom = str(value).replace("**", "^").partition("/")
        base, _, power = bottom.partition("^")
        try:
            number = float(top) / (math.pow(float(base), float(power or 1)) if is_fraction else 1)
        except (ValueError, ArithmeticError):
            number = math.nan
        if not 0 <= number < math.inf:
            self.fail(f"{value} is not a number from 0 up; write it like 0.01 or 2/255", param, ctx)
        if self._is_share and number >= 1:
            self.fail(
                f"{value} is a share of white, so below 1; did you mean {number:g}/255?", param, ctx
            )
        return number


NUMBER, NOISE = _Number(is_share=False), _Number(is_share=True)

device = click.option("--device", default="auto", help="auto (default), cpu, cuda, cuda:N or mps.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print results as JSON lines.")
align = click.option(
    "--align",
    type=click.Choice(["centre", "corner"]),
    default="centre",
    show_default=True,
    help="Where in its block of large-image pixels a small-image pixel lies.",
)


def output(help: str, default: str | None = None) -> Callable[[Any], Any]:
    needed: dict[str, Any] = {"default": default} if default else {"required": True}
    return click.option("-o", "--output", type=PATH, show_default=True, help=help, **needed)


def boundary(default: str) -> Callable[[Any], Any]:
    return click.option(
        "--boundary",
        type=click.Choice(["valid", "circular", "reflect", "replicate", "zero"]),
        default=default,
        show_default=True,
        help="What lies beyond the frame; valid assumes nothing.",
    )


def restoring(default_prior: str) -> Callable[[Any], Any]:
    """The arguments of deblur, upscale and inpaint."""
    priors = click.Choice(["tv", "bm3d", "bm3d-fast", "tikhonov", "drunet"])
    fidelities = click.Choice(["bp", "ls"])
    decorators = [
        click.argument("inputs", nargs=-1, required=True, type=PATH),
        output("A file; or a folder, for several inputs."),
        click.option("--noise", type=NOISE, help="Its deviation, like 2/255. Default: estimated."),
        click.option("--prior", type=priors, default=default_prior, show_default=True),
        click.option("--weights", type=PATH, help="DRUNet's weights. Default: downloaded."),
        click.option("--fidelity", type=fidelities, default="bp", show_default=True),
        click.option(
            "--beta", type=NUMBER, help="The prior's weight, like 20/255^2. Default: chosen."
        ),
        click.option("--eps", type=NUMBER, help="The loading of the inverse. Default: chosen."),
        click.option("--iterations", type=COUNT, help="Default: until the image settles."),
        click.option("--peak", type=NUMBER, help="The value of white. Default: from the data."),
        click.option("--tile", type=click.IntRange(min=0), help="A tile's side; 0 for no tiles."),
        click.option("--format", "suffix", help="The format in an output folder, like png."),
        click.option("--reference", type=PATH, help="The true image (or folder), to report PSNR."),
        click.option("--figure", type=PATH, help="Also draw the images side by side."),
        device,
        as_json,
        overwrite,
    ]

    def decorate(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def check_new(path: Path, may_replace: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give a file name")
    if path.exists() and not may_replace:
        raise InputError(f"{path}: exists; pass --overwrite to replace it")


def check_figure(path: Path, may_replace: bool) -> None:
    if path.suffix.lower() not in _FIGURE_SUFFIXES:
        raise InputError(f"{path}: a figure must end in one of {' '.join(_FIGURE_SUFFIXES)}")
    check_new(path, may_replace)
