"""Images of any supported format: known by their content, and written by their suffix."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from invprob.io import formats
from invprob.io.checks import Wanted, explaining, listed
from invprob.io.fitting import check_fits, fitted
from invprob.io.identify import identify
from invprob.io.picture import Array, Grid, Picture, guessed_axes
from invprob.io.resampling import resampled
from invprob.io.thumbnails import without_thumbnails
from invprob.support.errors import InputError, naming
from invprob.support.files import atomic_file


def read(path: str | os.PathLike[str], part: str | int | None = None) -> Picture:
    """Read an image file of any supported format, with all that it says about its picture.

    Args:
        path: The file. Its format is told from its content.
        part: The FITS extension or TIFF series, by name or by number from 0. By default, the first
            that holds an image.

    Returns:
        A `Picture`, with `data` in the file's own units, the names of its `axes`, and their
        `spacing`. Photographs are turned upright, and missing pixels of a FITS image are NaN.
    """
    return read_pictures(Path(path), Wanted(part))[0]


def write(path: str | os.PathLike[str], array: ArrayLike, like: Picture | None = None) -> None:
    """Write an image file, whole or not at all. A warning names what its format cannot hold.

    Args:
        path: The file, whose suffix chooses the format. One that exists is replaced.
        array: The values, with the axes and in the units of `like.data`. Another height and width
            are taken to cover the same field, so spacing and world coordinates are rescaled.
        like: A picture from `read`, whose axes, spacing, alpha, metadata and other series or
            extensions are carried over. Without it, `array` is (H, W), (H, W, C) or a stack.
    """
    with naming(path):
        data = _as_image(array)
        picture = Picture(data, guessed_axes(data.shape)) if like is None else _like(like, data)
    peak = None
    if like is not None and like.data.dtype.kind == "u" and like.data.dtype != data.dtype:
        peak = like.white
    write_pictures(Path(path), [picture], peak)


def _as_image(array: Any) -> Array:
    data = np.asarray(array.detach().cpu() if hasattr(array, "detach") else array)
    if data.dtype.kind not in "biuf" or data.ndim < 2 or not data.size:
        raise InputError(f"an array of {data.dtype} with shape {data.shape} is not an image")
    if np.ma.is_masked(array):
        return np.where(array.mask, np.nan, data)
    return data * np.uint8(255) if data.dtype == bool else data


def _like(like: Picture, data: Array) -> Picture:
    if not isinstance(like, Picture):
        raise InputError(f"like must be a picture from read, not {type(like).__name__}")
    result = replace(like, data=data)
    if data.ndim == like.data.ndim:
        grid = Grid.over_same_field(like.sides, result.sides)
        # Both sides may have been rounded.
        is_to_scale = abs(grid.factors[0] - grid.factors[1]) <= sum(1 / n for n in like.sides)
        if is_to_scale and (result.stack_shape, result.colours) == (like.stack_shape, like.colours):
            return resampled(like, data, grid)
    raise InputError(
        f"the array has shape {data.shape}, and the picture {like.data.shape} with axes "
        f"{like.axes}; only Y and X may differ, and by one factor"
    )


def read_pictures(path: Path, wanted: Wanted | None = None) -> list[Picture]:
    """Each picture of the file that a job would restore."""
    with naming(path):
        kind = identify(path)
        codec = kind.codec()
        with explaining(kind.name):
            pictures: list[Picture] = codec.read(path, wanted or Wanted())
    return [replace(picture, data=_ordinary(picture.data)) for picture in pictures]


def _ordinary(data: Array) -> Array:
    """In the order and byte order that torch takes, and writable."""
    return np.require(data, data.dtype.newbyteorder("="), ["C", "W"])


def read_plane(path: Path, purpose: str, wanted: Wanted | None = None) -> Picture:
    """A file's one plane, as a viewer shows it."""
    pictures = read_pictures(path, wanted)
    if (count := sum(len(picture.planes()) for picture in pictures)) > 1:
        raise InputError(f"{path}: has {count} pages; give one {purpose}")
    return pictures[0].black_at_zero()


def check_writable(path: Path, picture: Picture, sides: tuple[int, int] | None = None) -> None:
    """Refuse, before the work is done, what the format could not hold at these sides."""
    with naming(path):
        kind = formats.output_format(path)
        kind.codec()
        check_fits(kind, formats.suffix_of(path), picture, sides or picture.sides)


def write_pictures(
    path: Path,
    pictures: Sequence[Picture],
    peak: float | None = None,
    before_replacing: Callable[[Path], None] | None = None,
) -> None:
    """Write changed pictures of one file, among its other parts.

    `peak` is the first one's white, for a format that cannot hold its units.
    """
    check_writable(path, pictures[0])
    kind, suffix = formats.output_format(path), formats.suffix_of(path)
    parts, lost = _parts(pictures, kind)
    changes = []
    with naming(path):
        for index, part in enumerate(parts):
            if isinstance(part, Picture):
                check_fits(kind, suffix, part, part.sides)
                white, part = peak if part is pictures[0] else None, without_thumbnails(part)
                parts[index], gone, change = fitted(part, kind, white)
                lost += [*gone, *part.left_behind]
                changes += [change] * bool(change)
        with atomic_file(path, before_replacing) as file:
            lost += _encode(kind, file, parts, path)
    if lost:
        changes.append(f"written without the input's {', '.join(dict.fromkeys(lost))}")
    for change in dict.fromkeys(changes):
        warnings.warn(f"{path}: {change}", stacklevel=3)


def _encode(kind: formats.Format, file: BinaryIO, parts: list[Any], path: Path) -> list[str]:
    try:
        return list(kind.codec().write(file, parts, path))
    except Exception as error:
        if isinstance(error, InputError | MemoryError) or getattr(error, "errno", None):
            raise
        cause = f"{type(error).__name__}: {error}"
        raise InputError(
            f"cannot be written as {kind.name} ({cause}); try another format"
        ) from error


def _parts(pictures: Sequence[Picture], kind: formats.Format) -> tuple[list[Any], list[str]]:
    """The parts that `kind` can hold, and the names of the others."""
    everything = dict(enumerate(pictures[0].parts)) | {p.index: p for p in pictures}
    held = {
        index: part
        for index, part in everything.items()
        if part is pictures[0]
        or (kind.has_parts and (isinstance(part, Picture) or kind is formats.FITS))
    }
    others = [part.name or index for index, part in everything.items() if index not in held]
    return list(held.values()), [f"other parts ({listed(others)})"] * bool(others)
