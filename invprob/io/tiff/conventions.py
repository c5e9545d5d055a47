"""Choosing among plain tags, ImageJ's convention and OME's, to hold a picture's spacing."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import RESUNIT

from invprob.io import units
from invprob.io.directories import from_block
from invprob.io.formats import Metadata
from invprob.io.picture import Picture
from invprob.io.tiff import imagej, ome
from invprob.io.tiff.reading import Layout

_LARGEST_FRACTION = 2**32 - 1


def with_conventions(
    parts: Sequence[Picture], is_named_ome: bool
) -> tuple[list[Picture], list[str]]:
    """Give each picture a layout, and a convention that can hold its axes and spacing."""
    pictures = [p if isinstance(p.layout, Layout) else _with_layout(p) for p in parts]
    first, lost = pictures[0], []
    if Metadata.OME in first.metadata:
        return pictures, []
    if is_named_ome:
        lost = [str(Metadata.IMAGEJ)] * (Metadata.IMAGEJ in first.metadata)
        lost += ["spacing"] * any(set(p.units.values()) - {"um", "s"} for p in pictures)
        xml = {Metadata.OME: ome.new_xml([replace(p, spacing=_before_regrid(p)) for p in pictures])}
        return [_under(picture, xml) for picture in pictures], lost
    if Metadata.IMAGEJ in first.metadata:
        if first.data.dtype == np.float64:
            first = replace(first, data=first.data.astype(np.float32))
            lost.append("precision beyond float32 (ImageJ has none)")
        return [first], lost
    if any(_as_page(a) == _as_page(b) for a, b in itertools.pairwise(pictures)):
        pictures = list(map(_as_series, pictures))
    if all(map(_plain_tags_hold_spacing, pictures)):
        return pictures, []
    if len(pictures) > 1 or not imagej.can_hold(first):
        return pictures, ["spacing"]
    across, down = (1 / first.spacing.get(axis, 1) for axis in "XY")
    factors = first.grid.factors
    resolution = (across / factors[1], down / factors[0])
    layout = replace(first.layout, resolution=resolution, resolution_unit=RESUNIT.NONE, levels=())
    settings = {Metadata.IMAGEJ: imagej.new_settings(first)}
    return [_under(replace(first, layout=layout), settings)], []


def _as_page(picture: Picture) -> object:
    """Plain pages that agree in this are read as one stack."""
    profile = picture.metadata.get(Metadata.PROFILE)
    return picture.sides, picture.colours, picture.data.dtype, picture.layout.resolution, profile


def _as_series(picture: Picture) -> Picture:
    """With a description of its shape, which tells it from its neighbours."""
    layout = picture.layout
    shaped = {"axes": ""} if layout.shaped is None else layout.shaped
    return replace(picture, layout=replace(layout, shaped=shaped, pages=layout.pages[:1]))


def _before_regrid(picture: Picture) -> dict[str, float]:
    """The spacing as the metadata has it, which is scaled by the grid when it is written."""
    factors = dict(zip("YX", picture.grid.factors, strict=True))
    return {axis: step * factors.get(axis, 1) for axis, step in picture.spacing.items()}


def _with_layout(picture: Picture) -> Picture:
    before = replace(picture, spacing=_before_regrid(picture))
    resolution, unit = units.dots_per_inch(before), RESUNIT.INCH
    if before.units.get("X") == before.units.get("Y") == "":
        resolution, unit = (1 / before.spacing["X"], 1 / before.spacing["Y"]), RESUNIT.NONE
    is_plain = not picture.stack_shape and not picture.parts
    shaped = None if is_plain else {"axes": ""} | ({"name": picture.name} if picture.name else {})
    # EXIF's values are copied as they are, so the file takes their byte order.
    order = from_block(picture.metadata.get(Metadata.EXIF))[0].order
    layout = Layout(
        order, shaped=shaped, resolution=resolution, resolution_unit=resolution and unit
    )
    return replace(picture, layout=layout)


def _under(picture: Picture, convention: dict[Metadata, Any]) -> Picture:
    """The picture in its own order of axes, with a new description in place of any other."""
    metadata = {kind: value for kind, value in picture.metadata.items() if kind != Metadata.IMAGEJ}
    layout = replace(picture.layout, samples=None, shaped=None, pages=picture.layout.pages[:1])
    return replace(picture, metadata=metadata | convention, layout=layout)


def _plain_tags_hold_spacing(picture: Picture) -> bool:
    down, across = picture.grid.factors
    is_plain = set(picture.spacing) == {"X", "Y"} and bool(
        resolution_of(picture.layout, across, down)
    )
    return not picture.spacing or is_plain


def resolution_of(layout: Layout, across: float, down: float) -> dict[str, Any]:
    """tifffile's keywords, for pixels this many times finer than the file's."""
    if layout.resolution is None:
        return {}
    resolution = (layout.resolution[0] * across, layout.resolution[1] * down)
    is_held = max(resolution) < _LARGEST_FRACTION
    return {"resolution": resolution, "resolutionunit": layout.resolution_unit} if is_held else {}
