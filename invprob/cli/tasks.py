"""A task as the commands see it, and running one over the planes or stacks of a picture."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from invprob.io.checks import check_memory
from invprob.io.picture import Array, Grid, Picture, depth_axis
from invprob.io.resampling import at_file_precision, nearest, opacity_of, resampled
from invprob.restoration.inputs import white_level
from invprob.restoration.progress import Progress, share
from invprob.support.arrays import Planes
from invprob.support.errors import InputError
from invprob.support.memory import MAX_PIXELS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More samples than these are bands of a spectrum rather than a colour, and are restored apart.
_MOST_COLOURS = 4
# Planes are restored together, up to this many values.
_VALUES_AT_ONCE = 2**24


@dataclass(frozen=True)
class Piece:
    """What is restored in one call: some `Planes`, or an array (H, W) or (Z, H, W) of counts.

    Its values are a masked array where the file lacks some of them. `places` has the index of each
    plane, or of the one array, along the picture's other axes, such as {"T": 3, "C": 1}.
    """

    values: Any
    picture: Picture
    places: list[dict[str, int]]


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
        spacing: The user's (z, y, x) or (y, x) in micrometres, which a TIFF result gets.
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
    spacing: tuple[float, ...] | None = None
    tells: tuple[str, ...] = ()
    takes_stacks: bool = False
    keeps_type: bool = True
    keeps_missing: bool = True
    gather: Callable[[list[Any]], dict[str, Any]] | None = None
    describe: Callable[[dict[str, Any]], str] | None = None
    draw: "Callable[..., Figure] | None" = None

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
) -> tuple[Picture, Array | None, list[Any]]:
    """The restored picture, its uncertainty if asked for, and each piece's result without `x`."""
    _check_room(picture, task)
    rows, missing = picture.axes.index("Y"), picture.missing()
    depth = depth_axis(picture) if task.takes_stacks else None
    unknown = _with_transparent(missing, picture) if task.takes_stacks else missing
    space = [rows, rows + 1] if depth is None else [depth, rows, rows + 1]
    has_colour = "S" in picture.axes and not task.takes_stacks and picture.colours <= _MOST_COLOURS
    inner = space + [rows + 2] * has_colour
    outer = [axis for axis in range(picture.data.ndim) if axis not in inner]
    data, order = picture.data.transpose(outer + inner), outer + inner
    gaps = np.broadcast_to(False, data.shape) if unknown is None else unknown.transpose(order)
    places = [place for place in np.ndindex(data.shape[: len(outer)]) if not gaps[place].all()]
    if not places:
        raise InputError("has only NaN or blank pixels, so there is nothing to restore")
    shape = (*picture.stack_shape, *task.sides(picture), *picture.data.shape[rows + 2 :])
    alpha = None if task.takes_stacks else opacity_of(picture)
    opacity = None if alpha is None else np.zeros((len(alpha), *task.sides(picture)))
    std = np.zeros(shape, np.float32) if settings.get("uncertainty") else None
    count, results = 1 if task.takes_stacks else max(_VALUES_AT_ONCE // data[places[0]].size, 1), []
    for number, first in enumerate(starts := range(0, len(places), count)):
        chosen, report = places[first : first + count], share(progress, number, len(starts))
        at: Any = tuple(np.transpose(chosen)) or np.newaxis
        values = data[at] if unknown is None else np.ma.array(data[at], mask=gaps[at])
        where = [dict(zip((picture.axes[a] for a in outer), p, strict=True)) for p in chosen]
        if task.takes_stacks:
            result = task.restore(Piece(values[0], picture, where), **settings, progress=report)
            x, facts = result.x[None], [replace(result, x=None)]
        else:
            planes = (
                np.ravel_multi_index(at[:rows], picture.stack_shape) if rows else [0] * len(where)
            )
            own = None if alpha is None else alpha[planes]
            piece = Piece(Planes(values if has_colour else values[..., None], own), picture, where)
            result = task.restore(piece, **settings, progress=report)
            x, own, facts = result.x
            x = x if has_colour else x[..., 0]
            if std is not None:
                std.transpose(order)[at] = result.std.reshape(x.shape)
            if opacity is not None:
                opacity[planes] = own
        if not first:
            restored = np.zeros(shape, x.dtype)
        restored.transpose(order)[at] = x
        results += facts
    restored = at_file_precision(picture, restored) if task.keeps_type else restored
    grid = task.grid(picture)
    if missing is not None and task.keeps_missing and can_be_missing:
        lacking, blanks = (
            nearest(a, rows, grid, task.sides(picture)) for a in (missing, picture.data)
        )
        restored[lacking] = blanks[lacking]
    return resampled(picture, restored, grid, opacity), std, results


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
