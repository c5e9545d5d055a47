"""EXIF and XMP: turning a picture upright, and keeping their facts true of the new pixels.

EXIF is changed in place. Pillow would write it anew, which turns letters beyond ASCII into question
marks and moves a maker's notes away from their own offsets.
"""

import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Any

from PIL import Image, TiffImagePlugin
from PIL.ExifTags import IFD, Base

from invprob.io.formats import Metadata
from invprob.io.picture import Array, Picture

PREFIX = b"Exif\0\0"
# The text that EXIF and TIFF both have, under the same codes.
TEXT_TAGS = (
    *(Base.ImageDescription, Base.Make, Base.Model, Base.Software, Base.DateTime, Base.Artist),
    Base.Copyright,
)
_SHORT, _LONG, _RATIONAL = 3, 4, 5
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>))([1-8])""")


def parsed(block: bytes | None) -> dict[int, Any]:
    """The tags, with the EXIF and GPS directories as dictionaries. What is broken is left out."""
    tags: dict[int, Any] = {}
    # Pillow has many errors and warnings for broken EXIF, and none should matter.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        (exif := Image.Exif()).load(block or b"")
        tags = directories(exif)
    return tags


def directories(exif: Image.Exif) -> dict[int, Any]:
    """As `parsed`. Text is bytes, the one form that Pillow writes unchanged."""

    def plain(tags: Any, group: int | None) -> dict[int, Any]:
        found = {}
        for code in set(tags) - {IFD.Exif, IFD.GPSInfo, IFD.Interop}:
            with suppress(Exception):  # Cameras give some tags types that Pillow cannot write.
                value = tags[code].encode("latin-1") if isinstance(tags[code], str) else tags[code]
                (trial := TiffImagePlugin.ImageFileDirectory_v2(group=group))[code] = value
                trial.tobytes()
                found[code] = value
        return found

    groups = [code for code in (IFD.Exif, IFD.GPSInfo) if code in exif]
    inner = {int(group): plain(exif.get_ifd(group), group) for group in groups}
    return plain(exif, None) | {group: tags for group, tags in inner.items() if tags}


def packed(tags: dict[int, Any]) -> bytes:
    (exif := Image.Exif()).update(tags)
    return exif.tobytes().removeprefix(PREFIX)


def orientation_of(picture: Picture) -> int:
    in_xmp = _XMP_ORIENTATION.search(picture.metadata.get(Metadata.XMP, b""))
    tags = parsed(picture.metadata.get(Metadata.EXIF))
    value = tags.get(Base.Orientation, int(in_xmp[2]) if in_xmp else 1)
    return value if isinstance(value, int) and 1 <= value <= 8 else 1


def upright(picture: Picture, orientation: int) -> Picture:
    """Turn the pixels as an EXIF or TIFF orientation says, and mark them as turned."""
    rows = picture.axes.index("Y")

    def turned(values: Array) -> Array:
        values = values.swapaxes(rows, rows + 1) if orientation in range(5, 9) else values
        down = slice(None, None, -1 if orientation in (3, 4, 7, 8) else 1)
        across = slice(None, None, -1 if orientation in (2, 3, 6, 7) else 1)
        return values[(*[slice(None)] * rows, down, across)]

    swap = {"X": "Y", "Y": "X"} if orientation in range(5, 9) else {}
    return replace(
        marked_upright(picture),
        data=turned(picture.data),
        alpha=None if picture.alpha is None else turned(picture.alpha),
        spacing={swap.get(axis, axis): step for axis, step in picture.spacing.items()},
        units={swap.get(axis, axis): unit for axis, unit in picture.units.items()},
    )


def marked_upright(picture: Picture) -> Picture:
    metadata, orientation = dict(picture.metadata), orientation_of(picture)
    if Metadata.XMP in metadata:
        metadata[Metadata.XMP] = _XMP_ORIENTATION.sub(rb"\g<1>1", metadata[Metadata.XMP])
    if Metadata.EXIF in metadata and orientation != 1:
        block = _Block(metadata[Metadata.EXIF])
        block.set_number(Base.Orientation, 1)
        block.unlink_thumbnail()
        if orientation >= 5:
            block.swap_ratios(Base.XResolution, Base.YResolution)
        metadata[Metadata.EXIF] = bytes(block.content)
    return replace(picture, metadata=metadata)


def current(picture: Picture) -> bytes | None:
    """The picture's EXIF, with the size and resolution that it has now."""
    if Metadata.EXIF not in picture.metadata:
        return None
    block, (height, width) = _Block(picture.metadata[Metadata.EXIF]), picture.sides
    for code in (Base.ImageWidth, Base.ExifImageWidth):
        block.set_number(code, width)
    for code in (Base.ImageLength, Base.ExifImageHeight):
        block.set_number(code, height)
    down, across = picture.grid.factors
    for code in (Base.XResolution, Base.FocalPlaneXResolution):
        block.scale_ratio(code, across)
    for code in (Base.YResolution, Base.FocalPlaneYResolution):
        block.scale_ratio(code, down)
    return bytes(block.content)


class _Block:
    """EXIF whose numbers can be changed where they lie. Absent or broken tags are passed over."""

    def __init__(self, content: bytes) -> None:
        self.content = bytearray(content)
        self._order = "<" if content.startswith(b"II") else ">"
        self._entries: dict[int, int] = {}
        with suppress(struct.error):
            self._entries.update(self._directory(self._get("I", 4)[0]))
            if IFD.Exif in self._entries:
                self._entries.update(
                    self._directory(self._get("I", self._entries[IFD.Exif] + 8)[0])
                )

    def set_number(self, code: int, value: int) -> None:
        if (entry := self._entries.get(code)) is None:
            return
        if self._get("H", entry + 2)[0] == _SHORT and value < 2**16:
            self._put("HIHH", entry + 2, _SHORT, 1, value, 0)
        else:
            self._put("HII", entry + 2, _LONG, 1, value)

    def scale_ratio(self, code: int, factor: float) -> None:
        with suppress(struct.error, ZeroDivisionError, KeyError):
            if factor != 1:
                ratio = Fraction(*self._get("II", at := self._ratio_at(code))) * Fraction(factor)
                self._put("II", at, *ratio.limit_denominator(10000).as_integer_ratio())

    def swap_ratios(self, first: int, second: int) -> None:
        with suppress(struct.error, KeyError):
            places = self._ratio_at(first), self._ratio_at(second)
            ratios = [self._get("II", at) for at in places]
            for at, ratio in zip(places, reversed(ratios), strict=True):
                self._put("II", at, *ratio)

    def unlink_thumbnail(self) -> None:
        with suppress(struct.error):
            (first,) = self._get("I", 4)
            self._put("I", first + 2 + 12 * self._get("H", first)[0], 0)

    def _ratio_at(self, code: int) -> int:
        kind, _, at = self._get("HII", self._entries[code] + 2)
        if kind != _RATIONAL:
            raise KeyError(code)
        return at

    def _directory(self, start: int) -> Iterator[tuple[int, int]]:
        for entry in range(start + 2, start + 2 + 12 * self._get("H", start)[0], 12):
            yield self._get("HHII", entry)[0], entry

    def _get(self, fields: str, at: int) -> tuple[int, ...]:
        return struct.unpack_from(self._order + fields, self.content, at)

    def _put(self, fields: str, at: int, *values: int) -> None:
        packed = struct.pack(self._order + fields, *values)
        self._get(fields, at)
        self.content[at : at + len(packed)] = packed
