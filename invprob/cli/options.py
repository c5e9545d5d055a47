"""Flags that several commands share."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from invprob._errors import InputError
from invprob.io import formats

PATH = click.Path(path_type=Path)
COUNT = click.IntRange(1, 10**9)
ITERATIONS = click.IntRange(1, 100_000)
_LARGEST_SCALE = 500
SCALE = click.IntRange(1, _LARGEST_SCALE)
SEED = click.IntRange(0, 2**63 - 1)
KERNEL_HELP = "uniform:9, gaussian:1.6, disk:3.5, motion:15,30, or a file (FILE:N picks one)."
# Well inside what float32 holds.
_SMALLEST, _LARGEST = 1e-36, 1e36
_SMALLEST_TILE = 8
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class _Number(click.ParamType):  # type: ignore[type-arg]
    """A decimal, or a fraction like 2/255 or 20/255^2."""

    name = "number"

    def __init__(self, is_share: bool = False, is_positive: bool = False) -> None:
        self._is_share, self._is_positive = is_share, is_positive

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
        if self._is_positive and not number:
            self.fail("it must be positive", param, ctx)
        if number and not _SMALLEST <= number <= _LARGEST:
            self.fail(f"{value} is not between {_SMALLEST:g} and {_LARGEST:g}", param, ctx)
        return number


class _Factor(_Number):
    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        number = super().convert(value, param, ctx)
        if not 1 < number <= _LARGEST_SCALE:
            self.fail(f"{value} must be above 1, and at most {_LARGEST_SCALE}", param, ctx)
        return number


class _Light(click.ParamType):  # type: ignore[type-arg]
    name = "light"

    def convert(self, value: Any, param: Any, ctx: Any) -> str | float:
        if (word := str(value).lower()) in ("auto", "stored", "srgb"):
            return word
        gamma = math.nan
        with suppress(ValueError):
            gamma = float(word)
        if not 0.2 <= gamma <= 5:
            self.fail(f"{value} is not auto, stored, srgb or a gamma from 0.2 to 5", param, ctx)
        return gamma


class _Format(click.ParamType):  # type: ignore[type-arg]
    name = "format"

    def convert(self, value: Any, param: Any, ctx: Any) -> str:
        if (suffix := f".{value.lstrip('.')}").lower().removeprefix(".ome") not in formats.WRITTEN:
            self.fail(f"{value} is not a format; use one of {formats.SUGGESTED}", param, ctx)
        return suffix


NUMBER, POSITIVE, NOISE = _Number(), _Number(is_positive=True), _Number(is_share=True)
FACTOR, LIGHT = _Factor(), _Light()


def _checked_tile(context: click.Context, flag: click.Parameter, side: int | None) -> int | None:
    if side is not None and 0 < side < _SMALLEST_TILE:
        raise click.BadParameter(f"give 0 for no tiles, or at least {_SMALLEST_TILE}")
    return side


device = click.option("--device", default="auto", help="auto (default), cpu, cuda, cuda:N or mps.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print results as JSON lines.")
suffix = click.option(
    "--format", "suffix", type=_Format(), help="The format in an output folder, like tif."
)
part = click.option("--part", help="The FITS extension or TIFF series, by name or number.")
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


def restoring(has_fidelity: bool = True) -> Callable[[Any], Any]:
    """The arguments of the commands that restore files."""
    priors = click.Choice(["tv", "learned", "bm3d", "bm3d-fast", "tikhonov", "drunet"])
    solving = [
        click.option(
            "--fidelity", type=click.Choice(["bp", "ls"]), default="bp", show_default=True
        ),
        click.option(
            "--beta", type=POSITIVE, help="The prior's weight, like 20/255^2. Default: chosen."
        ),
        click.option("--eps", type=POSITIVE, help="The loading of the inverse. Default: chosen."),
        click.option("--iterations", type=ITERATIONS, help="Default: until the image settles."),
    ]
    decorators = [
        click.argument("inputs", nargs=-1, required=True, type=PATH),
        output("A file; or a folder, for several inputs."),
        click.option("--noise", type=NOISE, help="Its deviation, like 2/255. Default: estimated."),
        click.option("--prior", type=priors, help="Default: the task's own, which is printed."),
        click.option("--weights", type=PATH, help="A file for the prior learned or drunet."),
        *(solving if has_fidelity else []),
        click.option("--peak", type=POSITIVE, help="The value of white. Default: from the data."),
        click.option(
            "--tile",
            type=click.IntRange(min=0),
            callback=_checked_tile,
            help="A tile's side; 0 for no tiles.",
        ),
        suffix,
        part,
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
