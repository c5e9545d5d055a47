"""Flags that several commands share."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import click

from invprob.cli.helping import expert_option
from invprob.io import formats
from invprob.support.errors import InputError

_LARGEST_SCALE = 500
# Well inside what float32 holds.
_SMALLEST, _LARGEST = 1e-36, 1e36
_SMALLEST_TILE = 8
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class Whole(click.ParamType):  # type: ignore[type-arg]
    """A whole number in a range, which an error states and the help does not."""

    name = "n"

    def __init__(self, least: int, most: float = math.inf) -> None:
        self._least, self._most = least, most

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        with suppress(ValueError):
            if self._least <= int(value) <= self._most:
                return int(value)
        end = f"to {self._most:,}" if self._most < math.inf else "up"
        raise click.BadParameter(f"{value} is not a whole number from {self._least} {end}")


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


PATH = click.Path(path_type=Path)
COUNT, ITERATIONS = Whole(1, 10**9), Whole(1, 100_000)
SCALE, SEED = Whole(1, _LARGEST_SCALE), Whole(0, 2**63 - 1)
NUMBER, POSITIVE, NOISE = _Number(), _Number(is_positive=True), _Number(is_share=True)
FACTOR, LIGHT = _Factor(), _Light()


def _checked_tile(context: click.Context, flag: click.Parameter, side: int | None) -> int | None:
    if side is not None and 0 < side < _SMALLEST_TILE:
        raise click.BadParameter(f"give 0 for no tiles, or at least {_SMALLEST_TILE}")
    return side


Decorator: TypeAlias = Callable[[Any], Any]


def _all_of(*decorators: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


device = expert_option(
    "--device",
    default="auto",
    metavar="NAME",
    help="Where to compute: cpu, cuda, cuda:N or mps. Default: cuda if there is such a GPU.",
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
as_json = expert_option(
    "--json", "as_json", is_flag=True, help="Print each result as one line of JSON, for scripts."
)
suffix = click.option(
    "--format",
    "suffix",
    type=_Format(),
    help="The format of the results in an output folder, like png or tif. Default: each input's.",
)
part = expert_option(
    "--part",
    metavar="NAME",
    help="Which image to take from a FITS or TIFF file that has several, by name or number from 0.",
)
align = expert_option(
    "--align",
    type=click.Choice(["centre", "corner"]),
    default="centre",
    metavar="WHERE",
    help="Each pixel of the small picture stands for a block of the large one. It lies at the "
    "block's centre (the default, as in most programs), or on its top left corner.",
)
strength = click.option(
    "--strength",
    type=POSITIVE,
    default=1.0,
    help="How much to smooth, compared with the automatic choice: 2 is smoother, and 0.5 keeps "
    "more detail and more grain. Default: 1.",
)
no_position = click.option(
    "--no-position",
    is_flag=True,
    help="Leave out where a photograph was taken. The result keeps its GPS position otherwise.",
)
uncertainty = click.option(
    "--uncertainty",
    type=PATH,
    metavar="FILE",
    help="Also write how far each value may be from the truth, as a standard deviation in the "
    "result's units: .tif or .npy. It takes tens of times as long.",
)


def output(help: str, default: str | None = None) -> Decorator:
    needed: dict[str, Any] = {"default": default} if default else {"required": True}
    return click.option("-o", "--output", type=PATH, show_default=True, help=help, **needed)


def added_noise(purpose: str) -> Decorator:
    help = f"{purpose}: its standard deviation as a share of white, like 2/255. Default: none."
    return click.option("--noise", type=NOISE, default=0.0, help=help)


def boundary(default: str) -> Decorator:
    return expert_option(
        "--boundary",
        type=click.Choice(["valid", "circular", "reflect", "replicate", "zero"]),
        default=default,
        metavar="KIND",
        help="What the blur takes to lie beyond the picture's edge: nothing known (valid), the "
        "opposite edge (circular), a mirror image (reflect), the last pixel (replicate) or black "
        f"(zero). Default: {default}.",
    )


files = _all_of(
    click.argument("inputs", nargs=-1, required=True, type=PATH),
    output("The file to write; or a folder, if the inputs are several files or a folder."),
)

_solving = _all_of(
    expert_option(
        "--fidelity",
        type=click.Choice(["bp", "ls"]),
        default="bp",
        help="How a result's misfit to the input is measured: by back-projection (bp, the default) "
        "or by least squares (ls).",
    ),
    expert_option(
        "--beta",
        type=POSITIVE,
        help="The amount of smoothing as an absolute number: the prior's weight, for values from 0 "
        "to 1. Write the paper's 20 as 20/255^2. --strength is easier. Default: chosen.",
    ),
    expert_option(
        "--eps",
        type=POSITIVE,
        help="How far to hold back on detail that the input has nearly lost, where noise would be "
        "amplified. Higher is more cautious; 0.01 is typical. Default: chosen.",
    ),
    expert_option(
        "--iterations",
        type=ITERATIONS,
        help="How many steps the solver takes. Default: enough for the picture to settle.",
    ),
)


def restoring(has_fidelity: bool = True) -> Decorator:
    """The flags of the commands that restore photographs."""
    return _all_of(
        strength,
        click.option(
            "--noise",
            type=NOISE,
            help="How noisy the input is: the standard deviation as a share of white, like 2/255. "
            "Default: measured.",
        ),
        click.option(
            "--prior",
            type=click.Choice(["tv", "learned", "bm3d", "bm3d-fast", "tikhonov", "drunet"]),
            metavar="NAME",
            help="What tells detail from noise: learned (a small neural network), tv (total "
            "variation: quick, and flattens fine texture), bm3d or bm3d-fast (averages of similar "
            "patches), tikhonov (the simplest) or drunet (a large network, from deepinv). The "
            "result's line names the one that was used.",
        ),
        click.option("--figure", type=PATH, help="Also draw the input and result side by side."),
        suffix,
        no_position,
        overwrite,
        *([uncertainty, _solving] if has_fidelity else []),
        expert_option(
            "--weights", type=PATH, help="A trained network's file, for --prior learned or drunet."
        ),
        expert_option(
            "--peak",
            type=POSITIVE,
            help="The value that stands for white, like 4095 for 12 bits. Default: from the file.",
        ),
        expert_option(
            "--tile",
            type=Whole(0),
            callback=_checked_tile,
            help="Work in squares of at most this side, to save memory; 0 takes the picture whole. "
            "Default: chosen.",
        ),
        part,
        expert_option(
            "--reference",
            type=PATH,
            help="The true picture, or a folder of them. The result is scored against it in dB of "
            "peak signal-to-noise ratio (PSNR); higher is closer.",
        ),
        device,
        as_json,
    )


training_run = _all_of(
    click.argument("data", nargs=-1, required=True, type=PATH),
    output("The folder for the weights and the logs. Repeat the command to go on from there."),
    click.option("--minutes", type=NUMBER, help="Save and stop after this many minutes."),
)
training_settings = _all_of(
    expert_option(
        "--save-every",
        type=COUNT,
        default=500,
        show_default=True,
        help="The steps between one save and the next.",
    ),
    expert_option(
        "--batch-size",
        type=int,
        metavar="N",
        help="How many pictures each step learns from. Default: the recipe's.",
    ),
    expert_option(
        "--precision",
        type=click.Choice(["auto", "fp32", "bf16", "fp16"]),
        metavar="KIND",
        help="The numbers to train with: fp32 has 32 bits, and bf16 and fp16 have 16. The default, "
        "auto, takes 16 where the hardware is faster with them.",
    ),
    expert_option(
        "--seed", type=int, metavar="N", help="Another number gives other random choices."
    ),
    device,
)


def check_new(path: Path, may_replace: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give a file name")
    if path.exists() and not may_replace:
        raise InputError(f"{path}: exists; pass --overwrite to replace it")


def check_figure(path: Path, may_replace: bool) -> None:
    if path.suffix.lower() not in _FIGURE_SUFFIXES:
        raise InputError(f"{path}: a figure must end in one of {' '.join(_FIGURE_SUFFIXES)}")
    check_new(path, may_replace)
