"""The TIFF tags that say something about a picture, rather than how its pixels are stored."""

import re
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from PIL.ExifTags import IFD

from invprob.io import exif, thumbnails
from invprob.io.directories import ASCII, LONG, Entry, Form, from_block
from invprob.io.formats import Metadata
from invprob.io.picture import Grid, Picture

BYTE, DOUBLE = 1, 12
DESCRIPTION, ORIENTATION, COLOUR_MAP, XMP, PROFILE = 270, 274, 320, 700, 34675
PHOTOSHOP_LAYERS, GEO_SCALE, GEO_TIEPOINTS, GEO_MATRIX = 37724, 33550, 33922, 34264
GEO_KEYS, _PHOTOSHOP_RESOURCES = 34735, 34377

# How the pixels are stored; what is written from the picture itself; and ImageJ's own pair.
_NOT_CARRIED = {
    *range(254, 267), 273, *range(277, 285), 288, 289, 292, 293, 296, 317, *range(320, 329), 330,
    *range(332, 348), 400, *range(512, 522), *range(529, 533), 32995, 32996, 32997, 32998,
    XMP, PROFILE, PHOTOSHOP_LAYERS, 50674, 50838, 50839,
}  # fmt: skip
_FRACTIONS = {5: "u4", 10: "i4"}
_POINTER_TYPES = (13, 16, 17, 18)
_POINTER_NAMES = re.compile("IFD|Offset$|Offsets|ByteCounts|ExifTag|GPSTag|Interoperability")
_DIRECTORIES = {IFD.Exif: "ExifTag", IFD.GPSInfo: "GPSTag"}


class Tag(NamedTuple):
    """In the order of tifffile's `extratags`. `value` is in the file's byte order."""

    code: int | str
    dtype: int
    length: int
    value: Any
    is_only_on_first_page: bool = True


def stored(tag: Any) -> bytes:
    """tifffile would decode and trim text, and refuses to write any but ASCII."""
    file = tag.parent.filehandle
    file.seek(tag.valueoffset)
    return bytes(file.read(tag.valuebytecount))


def carried(page: Any, structure: set[str]) -> list[Tag]:
    """`structure` has the descriptions that give the file's shape, which are written anew."""
    return [
        _writable(tag, content)
        for tag in page.tags.values()
        if tag.code not in _NOT_CARRIED
        and tag.dtype not in _POINTER_TYPES
        and not _POINTER_NAMES.search(tag.name)
        and not (tag.code == DESCRIPTION and isinstance(tag.value, str) and tag.value in structure)
        and len(content := stored(tag)) == tag.valuebytecount > 0
    ]


def _writable(tag: Any, content: bytes) -> Tag:
    if tag.dtype in _FRACTIONS:
        # Given fractions as bytes, tifffile counts each of them twice.
        parts = np.frombuffer(content, tag.parent.byteorder + _FRACTIONS[tag.dtype]).tolist()
        return Tag(tag.code, int(tag.dtype), tag.count, parts)
    if tag.code == _PHOTOSHOP_RESOURCES:
        content = thumbnails.from_resources(content).ljust(2, b"\0")
        return Tag(tag.code, BYTE, len(content), content)
    return Tag(tag.code, int(tag.dtype), tag.count, thumbnails.blanked(content))


def shared_metadata(page: Any, structure: frozenset[str] = frozenset()) -> dict[Metadata, Any]:
    """What other formats can hold as well."""
    found = {
        kind: stored(page.tags[code])
        for code, kind in ((PROFILE, Metadata.PROFILE), (XMP, Metadata.XMP))
        if code in page.tags
    }
    form = Form(page.parent.byteorder, page.parent.is_bigtiff)
    entries = {
        int(tag.code): Entry(ASCII, tag.value)
        for tag in carried(page, set(structure))
        if tag.code in exif.TEXT_TAGS and tag.dtype == ASCII and tag.value != b"tifffile.py\0"
    }
    if any(code in page.tags for code in _DIRECTORIES):
        whole = form.read(page.parent.filehandle, page.offset)
        entries |= {code: inner for code, inner in whole.items() if code in _DIRECTORIES}
    found[Metadata.EXIF] = form.as_block(entries) if entries else b""
    return {kind: value for kind, value in found.items() if value}


def write_shared(file: BinaryIO, writer: Any, picture: Picture, own: list[Tag]) -> list[Tag]:
    """Tags for the XMP and EXIF that `own` lacks. EXIF's directories go into the file now."""
    added, (_, entries) = [], from_block(exif.current(picture))
    if xmp := picture.metadata.get(Metadata.XMP):
        added.append(Tag(XMP, BYTE, len(xmp), xmp))
    for code in set(exif.TEXT_TAGS) - {tag.code for tag in own}:
        if code in entries and entries[code].dtype == ASCII:
            added.append(Tag(int(code), ASCII, 0, entries[code].content))
    form = Form(writer.tiff.byteorder, writer.tiff.is_bigtiff)
    for group, name in _DIRECTORIES.items():
        if group in entries:
            offset = file.seek(0, 2)
            offset += file.write(bytes(offset % 2))
            file.write(form.packed(entries[group], offset))
            # By name, since tifffile drops this tag if it is given by number.
            added.append(Tag(name, LONG, 1, offset))
    return added


def regridded(tags: list[Tag], grid: Grid, order: str) -> list[Tag]:
    """GeoTIFF's map coordinates, for the new pixels."""
    if grid == Grid():
        return tags
    keys: Any = next((np.frombuffer(t.value, f"{order}u2") for t in tags if t.code == GEO_KEYS), [])
    # Key 1025 says whether coordinates count from a pixel's corner, or (2) from its centre.
    is_from_centre = any(
        list(keys[at : at + 4]) == [1025, 0, 1, 2] for at in range(0, len(keys), 4)
    )
    factors = np.array(grid.factors[::-1])
    shifts = np.array(grid.first_at[::-1]) + (0 if is_from_centre else (1 - factors) / 2)

    def moved(tag: Tag) -> Tag:
        if tag.code not in (GEO_SCALE, GEO_TIEPOINTS, GEO_MATRIX) or tag.dtype != DOUBLE:
            return tag
        values = np.frombuffer(tag.value, f"{order}f8").copy()
        if tag.code == GEO_SCALE and len(values) >= 2:
            values[:2] /= factors
        elif tag.code == GEO_TIEPOINTS and len(values) % 6 == 0:
            points = values.reshape(-1, 6)
            points[:, :2] = points[:, :2] * factors + shifts
        elif tag.code == GEO_MATRIX and len(values) == 16:
            matrix = values.reshape(4, 4)
            matrix[:, :2] /= factors
            matrix[:, 3] -= matrix[:, :2] @ shifts
        return Tag(tag.code, tag.dtype, tag.length, values.tobytes())

    return [moved(tag) for tag in tags]
