"""Directories of tags, as EXIF has them, moved between files with each value's bytes unchanged.

tifffile cannot write them. Pillow guesses each tag's type anew, and writes only ASCII.
"""

import io
import struct
from contextlib import suppress
from dataclasses import dataclass
from struct import Struct
from typing import Any, NamedTuple, TypeAlias

from PIL.ExifTags import IFD

ASCII, SHORT, LONG, RATIONAL = 2, 3, 4, 5
_POINTER = 13
# The bytes that a value of each type takes.
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 129: 1}
_INNER = (IFD.Exif, IFD.GPSInfo, IFD.Interop)
_MOST_ENTRIES, _LARGEST_VALUE = 1000, 2**24


class Entry(NamedTuple):
    """`at` is where `content` lay in the file."""

    dtype: int
    content: bytes
    at: int = 0


# Each value is an Entry, or an inner directory.
Directory: TypeAlias = dict[int, Any]


@dataclass(frozen=True)
class Form:
    """A byte order, and whether offsets have BigTIFF's 64 bits."""

    order: str
    is_big: bool = False

    @property
    def _fields(self) -> tuple[Struct, Struct, Struct]:
        """A directory's count, one of its entries, and an offset."""
        count, entry, offset = ("Q", "HHQ8s", "Q") if self.is_big else ("H", "HHI4s", "I")
        return Struct(self.order + count), Struct(self.order + entry), Struct(self.order + offset)

    def read(self, file: Any, start: int, inner: tuple[int, ...] = _INNER) -> Directory:
        """Whatever is broken is left out."""
        count, entry, offset = self._fields
        found: Directory = {}
        with suppress(struct.error, OSError, ValueError, OverflowError):
            file.seek(start)
            for index in range(min(count.unpack(file.read(count.size))[0], _MOST_ENTRIES)):
                file.seek(place := start + count.size + index * entry.size)
                code, dtype, length, value = entry.unpack(file.read(entry.size))
                size, (pointer,) = length * _SIZES.get(dtype, 0), offset.unpack(value)
                if code in inner:
                    if dtype in (LONG, _POINTER):
                        (pointer,) = struct.unpack_from(f"{self.order}I", value)
                    below = (IFD.Interop,) if code == IFD.Exif else ()
                    found[code] = self.read(file, pointer, below)
                elif code not in _INNER and 0 < size <= _LARGEST_VALUE:
                    file.seek(
                        at := pointer if size > offset.size else place + entry.size - offset.size
                    )
                    if len(content := file.read(size)) == size:
                        found[code] = Entry(dtype, content, at)
        return {code: value for code, value in found.items() if value}

    def packed(self, directory: Directory, start: int) -> bytes:
        """The bytes of a directory that is to lie at the even offset `start`."""
        count, entry, offset = self._fields
        table, values = bytearray(count.pack(len(directory))), bytearray()
        values_start = start + count.size + len(directory) * entry.size + offset.size
        for code, item in sorted(directory.items()):
            at = values_start + len(values)
            if isinstance(item, dict):
                table += entry.pack(code, LONG, 1, struct.pack(f"{self.order}I", at))
                values += self.packed(item, at)
                continue
            is_inline = len(item.content) <= offset.size
            value = item.content if is_inline else offset.pack(at)
            table += entry.pack(code, item.dtype, len(item.content) // _SIZES[item.dtype], value)
            values += b"" if is_inline else item.content + bytes(len(item.content) % 2)
        return bytes(table + offset.pack(0) + values)

    def as_block(self, directory: Directory) -> bytes:
        """As EXIF stands in JPEG and PNG: a small TIFF with no pixels."""
        start = b"II*\0\x08\0\0\0" if self.order == "<" else b"MM\0*\0\0\0\x08"
        return start + Form(self.order).packed(directory, len(start))

    def numbers(self, item: Any) -> list[int]:
        if not isinstance(item, Entry) or item.dtype not in (SHORT, LONG):
            return []
        return [
            n for (n,) in struct.iter_unpack(self.order + "HI"[item.dtype - SHORT], item.content)
        ]


def from_block(block: bytes | None) -> tuple[Form, Directory]:
    form = Form(">" if block and block.startswith(b"MM") else "<")
    if not block or len(block) < 8:
        return form, {}
    return form, form.read(io.BytesIO(block), struct.unpack_from(f"{form.order}I", block, 4)[0])
