"""Fitting a picture into what a format can hold, and naming what does not fit."""

import math
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from invprob.io import formats
from invprob.io.formats import Format, Metadata
from invprob.io.picture import Levels, Picture, rescaled
from invprob.sensor.light import SRGB
from invprob.support.errors import InputError


def check_fits(kind: Format, suffix: str, picture: Picture, sides: tuple[int, int]) -> None:
    """Refuse what would lose pixels, where losing metadata only gets a warning."""
    planes = math.prod(picture.stack_shape)
    is_animation = Metadata.TIMING in picture.metadata and Metadata.TIMING in kind.holds
    if kind.dtypes and ((planes > 1 and not is_animation) or picture.colours not in (1, 3)):
        raise InputError(f"cannot hold {planes} pages of {picture.colours} channels; use .tif")
    if suffix == ".pgm" and picture.colours > 1:
        raise InputError("cannot hold colour; use .ppm")
    if max(sides) > kind.largest_side:
        raise InputError(f"cannot hold a side above {kind.largest_side}; use .png or .tif")


def holds_missing(kind: Format) -> bool:
    return kind.dtypes in ((), ("float32",))


def holds_floats(name: PurePath) -> bool:
    kind = formats.WRITTEN.get(formats.suffix_of(name))
    return kind is not None and holds_missing(kind)


def fitted(picture: Picture, kind: Format, peak: float | None) -> tuple[Picture, list[str], str]:
    """The picture as `kind` can hold it, what it lost, and a sentence on any change of type.

    `peak` is the value of white, if the type has to change.
    """
    lost = [str(name) for name in picture.metadata if name not in kind.holds]
    metadata = {name: value for name, value in picture.metadata.items() if name in kind.holds}
    picture = replace(picture, metadata=metadata)
    if picture.alpha is not None and not kind.has_alpha:
        picture = _on_white(picture.black_at_zero(), peak)
        lost.append("alpha")
    if picture.levels.is_white_at_zero and kind is not formats.TIFF:
        picture, peak = picture.black_at_zero(), None
    if kind is formats.NPY and not set(picture.axes) <= set("QIYXS"):
        lost.append("names of axes")
    if not holds_missing(kind) and picture.missing() is not None:
        lost.append("missing pixels")
    held = picture.data.dtype.name
    is_short_of_white = picture.levels.white is not None and kind is not formats.PNM
    if not kind.dtypes or (held in kind.dtypes and not is_short_of_white):
        return picture, lost, ""
    if kind is formats.PFM and picture.data.dtype.kind == "f":
        return replace(picture, data=picture.data.astype(np.float32)), lost, ""
    dtype = kind.dtypes[0 if held == "uint8" else -1]
    white = peak or picture.levels.white or _white_of(picture)
    change = f"{held} is stored as {dtype}, with {white:g} as white; .tif keeps it"
    return _converted(picture, white, dtype), lost, change


def _on_white(picture: Picture, peak: float | None) -> Picture:
    """As on paper. Merely to drop the alpha would show whatever colour it hides."""
    assert picture.alpha is not None
    data, white = picture.data, peak or _white_of(picture)
    opacity = picture.alpha / np.float32(picture.opaque)
    opacity = opacity[..., None] if "S" in picture.axes else opacity
    shown = white + (data - np.float32(white)) * opacity
    shown = shown if data.dtype.kind == "f" else np.rint(shown).clip(max=picture.white)
    return replace(picture, data=shown.astype(data.dtype), alpha=None)


def _white_of(picture: Picture) -> float:
    if picture.data.dtype.kind == "u" and picture.data.dtype.itemsize <= 2:
        return picture.white
    largest = float(picture.data.max(initial=0, where=np.isfinite(picture.data)))
    # Overshoot may reach well beyond a white of 1.
    return 1.0 if largest <= 2 else max(largest, 255.0)


def _converted(picture: Picture, white: float, dtype: str) -> Picture:
    data, metadata, alpha = picture.data, dict(picture.metadata), picture.alpha
    if alpha is not None:
        alpha = rescaled(alpha, picture.opaque, dtype)
    if picture.levels.is_from_sensor and dtype == "uint8":
        # Eight bits of linear light would show bands in the shadows.
        data, white = SRGB.to_stored(data / np.float32(white)), 1.0
        metadata.pop(Metadata.PROFILE, None)
    data = rescaled(data, white, dtype)
    return replace(picture, data=data, alpha=alpha, metadata=metadata, levels=Levels())
