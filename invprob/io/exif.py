"""EXIF and XMP: turning a picture upright, and keeping their facts true of the new pixels.

EXIF is changed in place, as writing it anew would move a maker's notes away from their own offsets.
"""

import io
import re
import struct
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

from PIL.ExifTags import IFD, Base

from invprob.io.directories import LONG, RATIONAL, SHORT, from_block
from invprob.io.formats import Metadata
from invprob.io.picture import Array, Picture

PREFIX = b"Exif\0\0"
# The text that EXIF and TIFF both have, under the same codes.
TEXT_TAGS = (
    *(Base.ImageDescription, Base.Make, Base.Model, Base.Software, Base.DateTime, Base.Artist),
    Base.Copyright,
)
_THUMBNAIL_SPANS = (
    (Base.JpegIFOffset, Base.JpegIFByteCount),
    (Base.StripOffsets, Base.StripByteCounts),
)
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>))([1-8])""")


def orientation_of(picture: Picture) -> int:
    in_xmp = _XMP_ORIENTATION.search(picture.metadata.get(Metadata.XMP, b""))
    form, tags = from_block(picture.metadata.get(Metadata.EXIF))
    stated = next(iter(form.numbers(tags.get(Base.Orientation))), 0)
    value = stated or (int(in_xmp[2]) if in_xmp else 1)
    return value if value <= 8 else 1


def without(block: bytes, *codes: int) -> bytes:
    form, tags = from_block(block)
    removed = [one.pop(code, None) for one in (tags, tags.get(IFD.Exif, {})) for code in codes]
    return form.as_block(tags) if any(removed) else block


def without_thumbnail(content: bytes) -> bytes:
    block = _Block(content)
    block.erase_thumbnail()
    return bytes(block.content)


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
        form, tags = from_block(content)
        self.content, self._form, self._order = bytearray(content), form, form.order
        self._entries = tags | tags.get(IFD.Exif, {})

    def set_number(self, code: int, value: int) -> None:
        entry = self._entries.get(code)
        if entry and entry.dtype in (SHORT, LONG) and len(entry.content) <= 4:
            # The type and the count lie just before a value that is this small.
            is_short = entry.dtype == SHORT and value < 2**16
            fields, dtype = ("HIHxx", SHORT) if is_short else ("HII", LONG)
            self._put(fields, entry.at - 6, dtype, 1, value)

    def scale_ratio(self, code: int, factor: float) -> None:
        entry = self._entries.get(code)
        if entry and entry.dtype == RATIONAL and factor != 1:
            with suppress(struct.error, ZeroDivisionError):
                ratio = Fraction(*self._get("II", entry.at)) * Fraction(factor)
                self._put("II", entry.at, *ratio.limit_denominator(10000).as_integer_ratio())

    def swap_ratios(self, *codes: int) -> None:
        first, second = map(self._entries.get, codes)
        if first and second and first.dtype == second.dtype == RATIONAL:
            self._put("8s", first.at, second.content)
            self._put("8s", second.at, first.content)

    def erase_thumbnail(self) -> None:
        """It is the second directory's picture: one JPEG, or strips of plain pixels."""
        with suppress(struct.error):
            (first,) = self._get("I", 4)
            link = first + 2 + 12 * self._get("H", first)[0]
            (second,) = self._get("I", link)
            self._put("I", link, 0)
            tags = self._form.read(io.BytesIO(self.content), second) if second else {}
            for codes in _THUMBNAIL_SPANS:
                starts, lengths = (self._form.numbers(tags.get(code)) for code in codes)
                for start, length in zip(starts, lengths, strict=False):
                    span = slice(start, start + length)
                    self.content[span] = bytes(len(self.content[span]))

    def _get(self, fields: str, at: int) -> tuple[int, ...]:
        return struct.unpack_from(self._order + fields, self.content, at)

    def _put(self, fields: str, at: int, *values: int | bytes) -> None:
        # A value that does not fit must leave the old one whole.
        packed = struct.pack(self._order + fields, *values)
        struct.pack_into(f"{len(packed)}s", self.content, at, packed)
