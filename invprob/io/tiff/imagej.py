"""ImageJ's convention: lines of key=value in the description, and a tag for LUTs and the like."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile

from invprob.io import units
from invprob.io.checks import Wanted, truncated
from invprob.io.picture import Grid, Picture
from invprob.io.tiff import tags

_IN_PIXELS = ("ROI", "Overlays")


@dataclass(frozen=True)
class Settings:
    """`description` is kept as bytes, since its units come in any encoding."""

    description: bytes
    binary: dict[str, Any]


def settings_of(page: Any) -> Settings:
    texts = (tags.stored(tag) for tag in page.tags.getall(tags.DESCRIPTION))
    description = next(text for text in texts if re.match(rb"\s*(ImageJ|SCIFIO)=", text))
    binary = page.tags.valueof("IJMetadata")
    return Settings(description.rstrip(b"\0"), binary if isinstance(binary, dict) else {})


def check_size(file: Any, wanted: Wanted) -> None:
    page, planes = file.pages.first, _planes(file.imagej_metadata)
    wanted.check_size(planes, page.imagelength, page.imagewidth, page.samplesperpixel)


def check_whole(file: Any) -> None:
    """tifffile reads a stack that was cut short as a single plane."""
    values = math.prod(file.series[0].shape)
    page = file.pages.first
    if values < _planes(file.imagej_metadata) * page.imagelength * page.imagewidth:
        raise truncated()


def _planes(metadata: dict[str, Any]) -> int:
    count = metadata.get("images", 1)
    return max(count, 1) if isinstance(count, int) else 1


def steps_of(metadata: dict[str, Any], page: Any) -> dict[str, tuple[Any, str]]:
    steps: dict[str, tuple[Any, str]] = {}
    unit = str(metadata.get("unit", ""))
    if unit.lower() not in ("", "pixel", "pixels"):
        steps = units.per_unit(page.resolution, unit)
        if "Y" in steps:
            steps["Y"] = steps["Y"][0], str(metadata.get("yunit", unit))
        steps["Z"] = metadata.get("spacing"), str(metadata.get("zunit", unit))
    return steps | {"T": (metadata.get("finterval"), str(metadata.get("tunit", "s")))}


def can_hold(picture: Picture) -> bool:
    is_rgb = picture.colours == 3 and picture.data.dtype == np.uint8
    is_grey = picture.colours == 1 and picture.data.dtype.name in ("uint8", "uint16", "float32")
    is_in_order = re.fullmatch("T?[ZQI]?C?YXS?", picture.axes)
    return bool(is_in_order) and (is_rgb or is_grey) and picture.alpha is None


def new_settings(picture: Picture) -> Settings:
    """For a picture from elsewhere whose spacing the plain tags cannot hold."""
    keys = {"X": "unit", "Y": "yunit", "Z": "zunit", "T": "tunit"}
    lines: dict[str, Any] = {keys[a]: unit for a, unit in picture.units.items() if a in keys}
    lines |= {k: picture.spacing.get(a) for a, k in (("Z", "spacing"), ("T", "finterval"))}
    text = tifffile.imagej_description(
        picture.data.shape,
        re.sub("[QI]", "Z", picture.axes),
        **{key: value for key, value in lines.items() if value},
    )
    return Settings(text.encode(), {})


def tags_for(settings: Settings, grid: Grid, order: Any) -> tuple[bytes, list[tags.Tag], list[str]]:
    """The description, the binary tags, and what does not survive the new grid."""

    def moved(line: re.Match[bytes]) -> bytes:
        axis = b"yx".index(line[1])
        # The origin is counted in pixels, from the corner of the first.
        origin = (float(line[2]) - 0.5) * grid.factors[axis] + grid.first_at[axis] + 0.5
        return b"%borigin=%r" % (line[1], origin)

    description, binary, lost = settings.description, settings.binary, []
    if grid != Grid():
        description = re.sub(rb"(?m)^([xy])origin=(-?[\d.]+(?:[eE][-+]?\d+)?)", moved, description)
        lost = ["ImageJ selections and overlays"] * any(key in binary for key in _IN_PIXELS)
        binary = {key: value for key, value in binary.items() if key not in _IN_PIXELS}
    return (
        description,
        [tags.Tag(*tag) for tag in tifffile.imagej_metadata_tag(binary, order)],
        lost,
    )
