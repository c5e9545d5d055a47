"""Writing pictures as the series of a TIFF, stored as their file had them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, RESUNIT

from invprob.io import colour, units
from invprob.io.formats import Metadata
from invprob.io.picture import Array, Picture
from invprob.io.tiff import imagej, ome, tags
from invprob.io.tiff.reading import Layout
from invprob.io.tiff.samples import Samples

_LARGEST_FRACTION = 2**32 - 1
_LARGEST_CLASSIC = 2**32 - 2**27


def write(file: BinaryIO, parts: Sequence[Picture], suffix: str) -> list[str]:
    pictures, lost = _with_conventions(parts, is_named_ome=suffix.startswith(".ome"))
    first = pictures[0]
    order, description = first.layout.byteorder, None
    own: list[tags.Tag] = []
    if Metadata.OME in first.metadata:
        description, stale = ome.description(first.metadata[Metadata.OME], pictures, order)
        lost += stale
    elif Metadata.IMAGEJ in first.metadata:
        description, own, stale = imagej.tags_for(
            first.metadata[Metadata.IMAGEJ], first.grid, order
        )
        lost += stale
    size = sum(p.data.nbytes + (0 if p.alpha is None else p.alpha.nbytes) for p in pictures)
    is_big = first.layout.is_big or size * (1.4 if first.layout.levels else 1) > _LARGEST_CLASSIC
    with tifffile.TiffWriter(file, bigtiff=is_big, byteorder=order, ome=False) as writer:
        for picture in pictures:
            _write_series(file, writer, picture, description, own)
            description, own = None, []
    return lost


def _with_conventions(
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
    layout = Layout(shaped=shaped, resolution=resolution, resolution_unit=resolution and unit)
    return replace(picture, layout=layout)


def _under(picture: Picture, convention: dict[Metadata, Any]) -> Picture:
    """The picture in its own order of axes, with a new description in place of any other."""
    metadata = {kind: value for kind, value in picture.metadata.items() if kind != Metadata.IMAGEJ}
    layout = replace(picture.layout, samples=None, shaped=None, pages=picture.layout.pages[:1])
    return replace(picture, metadata=metadata | convention, layout=layout)


def _plain_tags_hold_spacing(picture: Picture) -> bool:
    down, across = picture.grid.factors
    is_plain = set(picture.spacing) == {"X", "Y"} and bool(
        _resolution(picture.layout, across, down)
    )
    return not picture.spacing or is_plain


def _write_series(
    file: BinaryIO, writer: Any, picture: Picture, description: bytes | None, own: list[tags.Tag]
) -> None:
    layout, is_imagej = picture.layout, Metadata.IMAGEJ in picture.metadata
    stored = layout.samples or _default_samples(picture)
    options = _sample_options(picture, stored)
    # ImageJ reads only uncompressed planes that follow one another.
    if not is_imagej and "bitspersample" not in options:
        options["compression"] = "zlib"
        if layout.tile and not any(side % 16 for side in layout.tile):
            options["tile"] = layout.tile
    metadata = None if layout.shaped is None else dict(layout.shaped)
    values = _interleaved(picture, stored)
    order = np.argsort(stored.order).tolist()
    if (
        metadata
        and "axes" in metadata
        and (not layout.samples or len(metadata["axes"]) != len(order))
    ):
        metadata["axes"] = picture.axes.ljust(values.ndim, "S")
    rows, (down, across) = picture.axes.index("Y"), picture.grid.factors
    levels = [] if is_imagej else layout.levels
    sides = [(max(round(h * down), 1), max(round(w * across), 1)) for h, w in levels]
    # Pages with tags of their own are written one by one.
    is_paged = 1 < len(layout.pages) == math.prod(picture.stack_shape)
    if is_paged:
        values = values.reshape(-1, *values.shape[rows:])
        rows, order = 0, [axis - rows for axis in order[rows:]]
    for index, one in enumerate(values if is_paged else [values]):
        extra = tags.regridded(layout.pages[index], picture.grid, layout.byteorder)
        if index == 0:
            extra = [*own, *extra, *tags.write_shared(file, writer, picture, extra)]
        if stored.colormap is not None and "colormap" not in options:
            tint = stored.colormap.astype(f"{layout.byteorder}u2")
            extra = [*extra, tags.Tag(tags.COLOUR_MAP, tags.SHORT, tint.size, tint.tobytes())]
        first, extra = _descriptions(None if index else description, extra)
        writer.write(
            one.transpose(order),
            description=first,
            metadata=metadata,
            software=False,
            extratags=extra,
            iccprofile=picture.metadata.get(Metadata.PROFILE),
            subifds=len(sides) or None,
            **options | _resolution(layout, across, down),
        )
        for height, width in sides:
            shrink = across * width / picture.sides[1], down * height / picture.sides[0]
            writer.write(
                _reduced(one, rows, (height, width)).transpose(order),
                metadata=None if metadata is None else {},
                software=False,
                subfiletype=1,
                **options | _resolution(layout, *shrink),
            )


def _descriptions(
    convention: bytes | None, extra: list[tags.Tag]
) -> tuple[bytes | None, list[tags.Tag]]:
    """Readers look for a convention in the first two descriptions only."""
    texts = [tag for tag in extra if tag.code == tags.DESCRIPTION and tag.dtype == tags.ASCII]
    if convention is None and texts:
        convention = texts.pop(0).value.rstrip(b"\0")
    others = [tag for tag in extra if tag.code != tags.DESCRIPTION]
    # By name, since tifffile drops a second tag of the same number.
    return convention, others + [tags.Tag("ImageDescription", *tag[1:]) for tag in texts]


def _default_samples(picture: Picture) -> Samples:
    has_alpha, is_rgb = picture.alpha is not None, picture.colours == 3
    extras = [EXTRASAMPLE.UNSPECIFIED] * (0 if is_rgb else picture.colours - 1)
    extras += [EXTRASAMPLE.UNASSALPHA] * has_alpha
    order = tuple(range(len(picture.axes) + (has_alpha and "S" not in picture.axes)))
    planarconfig = 1 if is_rgb or extras else None
    alpha_at = picture.colours if has_alpha else None
    return Samples(order, is_rgb, planarconfig, tuple(extras), alpha_at, False, None, None)


def _interleaved(picture: Picture, stored: Samples) -> Array:
    """The samples in the picture's order of axes, with alpha where the file had it."""
    if picture.alpha is None or stored.alpha_at is None:
        return picture.data
    if stored.is_premultiplied:
        picture = replace(picture, data=colour.premultiplied(picture.data, picture.alpha))
    values, last = picture.with_alpha(), picture.colours
    if stored.alpha_at == last:
        return values
    return values[..., [*range(stored.alpha_at), last, *range(stored.alpha_at, last)]]


def _sample_options(picture: Picture, stored: Samples) -> dict[str, Any]:
    grey = "miniswhite" if picture.levels.is_white_at_zero else "minisblack"
    options: dict[str, Any] = {
        "photometric": "rgb" if stored.is_rgb else grey,
        "planarconfig": stored.planarconfig,
        "extrasamples": stored.extrasamples or None,
    }
    dtype = picture.data.dtype
    if stored.colormap is not None and dtype == np.uint8 and stored.colormap.shape == (3, 256):
        options |= {"photometric": "palette", "colormap": stored.colormap}
    is_packable = stored.bits and dtype.kind == "u" and 0 < 8 * dtype.itemsize - stored.bits < 16
    if is_packable and picture.data.max() <= picture.white:
        options["bitspersample"] = stored.bits
    return options


def _resolution(layout: Layout, across: float, down: float) -> dict[str, Any]:
    if layout.resolution is None:
        return {}
    resolution = (layout.resolution[0] * across, layout.resolution[1] * down)
    is_held = max(resolution) < _LARGEST_FRACTION
    return {"resolution": resolution, "resolutionunit": layout.resolution_unit} if is_held else {}


def _reduced(values: Array, rows: int, sides: tuple[int, int]) -> Array:
    """A level of a pyramid: the means of blocks."""
    means = values
    for axis, side in enumerate(sides, rows):
        edges = np.arange(side + 1) * values.shape[axis] // side
        counts = np.diff(edges).clip(1).reshape(-1, *[1] * (values.ndim - axis - 1))
        means = np.add.reduceat(means, edges[:-1], axis, np.float64) / counts
    return np.asarray(means if values.dtype.kind == "f" else np.rint(means), values.dtype)
