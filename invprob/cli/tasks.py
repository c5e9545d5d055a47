"""A task as the commands see it, and running one over the planes or stacks of a picture."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from invprob.io.checks import check_memory
from invprob.io.picture import Array, Grid, Picture, depth_axis
from invprob.io.resampling import at_file_precision, nearest, resampled, with_opacity
from invprob.restoration.intake import white_level
from invprob.restoration.progress import Progress, share
from invprob.support.errors import InputError
from invprob.support.memory import MAX_PIXELS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More samples than these are bands of a spectrum rather than a colour, and are restored apart.
_MOST_COLOURS = 4


@dataclass(frozen=True)
class Piece:
    """What is restored in one call: a plane (H, W) or (H, W, C), or a stack (Z, H, W).

    `values` is a masked array where the file lacks some of them, and a plane's are `Transparent` if
    it has alpha. `place` is the piece's index along each of the picture's other axes, such as
    {"T": 3, "C": 1}.
    """

    values: Any
    picture: Picture
    place: dict[str, int]


@dataclass(frozen=True)
class FileTask:
    """What a command does to each file.

    Attributes:
        name: The command's.
        restore: Called as `restore(piece, peak=…, progress=…, **settings)`. Its result has the
            restored values as `x`.
        helpers: The other files that it reads, which no output may replace.
        scale: How many times finer the result is.
        first_at: Where in the result pixel 0 lies. By default the two cover the same field.
        tells: What to report of each result, besides its notes and the usual numbers.
        takes_stacks: Whether a piece has depth, where the picture has.
        keeps_type: Whether the result is rounded to the file's own steps.
        keeps_missing: Whether pixels that the file lacked are missing from the result too.
        gather: The facts of the pieces' results, in place of the usual numbers.
        describe: A file's line from its facts, in place of the usual one.
        draw: The figure of the picture before and after, in place of the usual one.
    """

    name: str
    restore: Callable[..., Any]
    helpers: tuple[Path, ...] = ()
    scale: float = 1
    first_at: float | None = None
    tells: tuple[str, ...] = ()
    takes_stacks: bool = False
    keeps_type: bool = True
    keeps_missing: bool = True
    gather: Callable[[list[Any]], dict[str, Any]] | None = None
    describe: Callable[[dict[str, Any]], str] | None = None
    draw: "Callable[[Picture, Picture], Figure] | None" = None

    def sides(self, picture: Picture) -> tuple[int, int]:
        return round(self.scale * picture.sides[0]), round(self.scale * picture.sides[1])

    def grid(self, picture: Picture) -> Grid:
        grid = Grid.over_same_field(picture.sides, self.sides(picture))
        return grid if self.first_at is None else replace(grid, first_at=(self.first_at,) * 2)


def run_task(
    task: FileTask,
    picture: Picture,
    settings: dict[str, Any],
    progress: Progress | None,
    can_be_missing: bool = True,
) -> tuple[Picture, list[Any]]:
    """The restored picture, and each piece's result without its `x`."""
    _check_room(picture, task)
    rows, missing = picture.axes.index("Y"), picture.missing()
    depth = depth_axis(picture) if task.takes_stacks else None
    unknown = _with_transparent(missing, picture) if task.takes_stacks else missing
    space = [rows, rows + 1] if depth is None else [depth, rows, rows + 1]
    has_colour = "S" in picture.axes and not task.takes_stacks and picture.colours <= _MOST_COLOURS
    inner = space + [rows + 2] * has_colour
    outer = [axis for axis in range(picture.data.ndim) if axis not in inner]
    data, order = picture.data.transpose(outer + inner), outer + inner
    places, count = np.ndindex(data.shape[: len(outer)]), math.prod(data.shape[: len(outer)])
    shape = (*picture.stack_shape, *task.sides(picture), *picture.data.shape[rows + 2 :])
    restored, results = None, []
    opacity = None if picture.alpha is None or task.takes_stacks else np.zeros(shape[: rows + 2])
    for number, place in enumerate(places):
        gaps = np.False_ if unknown is None else unknown.transpose(order)[place]
        if gaps.all():
            continue
        where = {picture.axes[axis]: index for axis, index in zip(outer, place, strict=True)}
        values = np.ma.array(data[place], mask=gaps) if gaps.any() else data[place]
        if opacity is not None:
            values = with_opacity(values, picture, place[:rows])
        piece = Piece(values, picture, where)
        result = task.restore(piece, **settings, progress=share(progress, number, count))
        x = result.x
        if opacity is not None:
            x, opacity[place[:rows]] = x
        restored = np.zeros(shape, x.dtype) if restored is None else restored
        restored.transpose(order)[place] = x
        results.append(replace(result, x=None))
    if restored is None:
        raise InputError("has only NaN or blank pixels, so there is nothing to restore")
    restored = at_file_precision(picture, restored) if task.keeps_type else restored
    grid = task.grid(picture)
    if missing is not None and task.keeps_missing and can_be_missing:
        gaps, blanks = (
            nearest(a, rows, grid, task.sides(picture)) for a in (missing, picture.data)
        )
        restored[gaps] = blanks[gaps]
    return resampled(picture, restored, grid, opacity), results


def _with_transparent(missing: Array | None, picture: Picture) -> Array | None:
    if picture.alpha is None or picture.alpha.all() or not picture.alpha.any():
        return missing
    hidden = (picture.alpha == 0).reshape(*picture.alpha.shape, *[1] * ("S" in picture.axes))
    return np.broadcast_to(hidden, picture.data.shape) if missing is None else missing | hidden


def peak_of(picture: Picture) -> float:
    """The value of white, shared by all the pieces."""
    if picture.levels.is_from_sensor or picture.levels.white:
        return picture.white
    missing = picture.missing()
    return white_level(picture.data if missing is None else picture.data[~missing])


def _check_room(picture: Picture, task: FileTask) -> None:
    (height, width), planes = task.sides(picture), len(picture.planes())
    if planes * height * width > MAX_PIXELS:
        limit = f"beyond the limit of {MAX_PIXELS:,} pixels"
        raise InputError(f"would become {width}×{height}, {limit}; lower --scale")
    needed = planes * height * width * picture.colours * picture.data.itemsize
    check_memory(needed, f"would become {width}×{height}")
