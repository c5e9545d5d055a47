"""Writing pictures as the series of a TIFF, stored as their file had them."""

import functools
import io
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE

from invprob.io import colour
from invprob.io.directories import ASCII, SHORT
from invprob.io.formats import Metadata
from invprob.io.picture import Array, Picture
from invprob.io.tiff import imagej, ome, tags
from invprob.io.tiff.conventions import resolution_of, with_conventions
from invprob.io.tiff.reading import Layout
from invprob.io.tiff.samples import Samples

_LARGEST_CLASSIC = 2**32 - 2**27


def write(file: BinaryIO, parts: Sequence[Picture], path: Path) -> list[str]:
    member = parts[0].layout.member if isinstance(parts[0].layout, Layout) else None
    # The other files of a set know this one by its name.
    stays_in_set = member is not None and member.name == path.name
    is_named_ome = path.stem.lower().endswith(".ome")
    pictures, lost = (list(parts), []) if stays_in_set else with_conventions(parts, is_named_ome)
    first = pictures[0]
    order, description = first.layout.byteorder, None
    own: list[tags.Tag] = []
    if member and stays_in_set:
        description = ome.description_of_set(member.xml, first, order)
    elif Metadata.OME in first.metadata:
        description, stale = ome.description(first.metadata[Metadata.OME], pictures, order)
        lost += stale
    elif Metadata.IMAGEJ in first.metadata:
        description, own, stale = imagej.tags_for(
            first.metadata[Metadata.IMAGEJ], first.grid, order
        )
        lost += stale
    lost += ["OME metadata (its set of files knows it by name)"] * bool(member and not stays_in_set)
    size = sum(p.data.nbytes + (0 if p.alpha is None else p.alpha.nbytes) for p in pictures)
    is_big = first.layout.is_big or size * (1.4 if first.layout.levels else 1) > _LARGEST_CLASSIC
    with tifffile.TiffWriter(file, bigtiff=is_big, byteorder=order, ome=False) as writer:
        for picture in pictures:
            _write_series(file, writer, picture, description, own)
            description, own = None, []
    return lost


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
    if "bitspersample" in options and _packs_swapped(layout.byteorder):
        values, layout = values.byteswap(), replace(layout, levels=())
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
            extra = [*extra, tags.Tag(tags.COLOUR_MAP, SHORT, tint.size, tint.tobytes())]
        first, extra = _descriptions(None if index else description, extra)
        writer.write(
            one.transpose(order),
            description=first,
            metadata=metadata,
            software=False,
            extratags=extra,
            iccprofile=picture.metadata.get(Metadata.PROFILE),
            subifds=len(sides) or None,
            **options | resolution_of(layout, across, down),
        )
        for height, width in sides:
            shrink = across * width / picture.sides[1], down * height / picture.sides[0]
            writer.write(
                _reduced(one, rows, (height, width)).transpose(order),
                metadata=None if metadata is None else {},
                software=False,
                subfiletype=1,
                **options | resolution_of(layout, *shrink),
            )


def _descriptions(
    convention: bytes | None, extra: list[tags.Tag]
) -> tuple[bytes | None, list[tags.Tag]]:
    """Readers look for a convention in the first two descriptions only."""
    texts = [tag for tag in extra if tag.code == tags.DESCRIPTION and tag.dtype == ASCII]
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


@functools.cache
def _packs_swapped(byteorder: Any) -> bool:
    """tifffile 2026.3 swaps a big-endian file's bytes before it packs them, which ruins them."""
    probe, stream = np.array([[1, 2]], np.uint16), io.BytesIO()
    tifffile.imwrite(stream, probe, bitspersample=12, byteorder=byteorder)
    stream.seek(0)
    return not np.array_equal(tifffile.imread(stream), probe)


def _reduced(values: Array, rows: int, sides: tuple[int, int]) -> Array:
    """A level of a pyramid: the means of blocks."""
    means = values
    for axis, side in enumerate(sides, rows):
        edges = np.arange(side + 1) * values.shape[axis] // side
        counts = np.diff(edges).clip(1).reshape(-1, *[1] * (values.ndim - axis - 1))
        means = np.add.reduceat(means, edges[:-1], axis, np.float64) / counts
    return np.asarray(means if values.dtype.kind == "f" else np.rint(means), values.dtype)
