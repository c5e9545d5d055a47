"""A FITS file as its header-and-data units (HDUs), each as the bytes that it was stored in.

Astropy's own list of units would inflate a gzipped unit before its size could be refused, and
rewrites scaled or non-standard units when it saves them.
"""

import gzip
import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropy.io import fits

from invprob.io.checks import Wanted, check_memory, damaged, truncated

_BLOCK = 2880
_LARGEST_HEADER = 5000 * _BLOCK
_END = re.compile(rb"(?:.{80})*?END[ \0]{5}", re.DOTALL)


@dataclass(frozen=True)
class Unit:
    header: Any
    content: bytes

    @property
    def name(self) -> str:
        """Like SCI, or SCI,2 where extensions are numbered."""
        name = str(self.header.get("EXTNAME", "PRIMARY" if "SIMPLE" in self.header else ""))
        return f"{name},{self.header['EXTVER']}" if name and "EXTVER" in self.header else name

    @property
    def is_compressed(self) -> bool:
        return self.header.get("ZIMAGE") is True

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its image, with a spectrum as one row; empty if it holds anything else."""
        kind = str(self.header.get("XTENSION", "IMAGE")).strip()
        if not self.is_compressed and kind not in ("IMAGE", "IUEIMAGE"):
            return ()
        shape = _lengths(self.header, "ZNAXIS" if self.is_compressed else "NAXIS")[::-1]
        return (*[1] * (len(shape) == 1), *shape) if shape and all(shape) else ()

    @property
    def is_picture(self) -> bool:
        """Distortion tables are images in form only."""
        return bool(self.shape) and self.header.get("EXTNAME") not in ("WCSDVARR", "D2IMARR")

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """As astropy's object."""
        is_primary = "XTENSION" not in self.header
        before = b"" if is_primary else fits.PrimaryHDU().header.tostring().encode()
        with fits.open(io.BytesIO(before + self.content), ignore_missing_simple=True) as units:
            yield units[0 if is_primary else 1]


def split_units(path: Path, wanted: Wanted) -> Iterator[Unit]:
    with path.open("rb") as file:
        is_gzipped = file.peek(2).startswith(b"\x1f\x8b")
        stream: Any = gzip.GzipFile(fileobj=file) if is_gzipped else file
        block, total = stream.read(_BLOCK), 0
        while True:
            text = _header_text(block, stream)
            header = fits.Header.fromstring(text.decode("ascii", "replace").replace("\ufffd", "?"))
            size = _data_size(header)
            if shape := Unit(header, b"").shape:
                Wanted().check_size(math.prod(shape[:-2]), *shape[-2:])
            check_memory(2 * (total := total + size), "is large")
            data = stream.read(padded := size + -size % _BLOCK)
            if len(data) < size:
                raise truncated()
            yield Unit(header, text + data.ljust(padded, b"\0"))
            # The standard lets other records follow the last unit.
            if not (block := stream.read(_BLOCK)).startswith(b"XTENSION"):
                return


def _header_text(block: bytes, stream: Any) -> bytes:
    text = bytearray(block)
    while not _END.match(block):
        if len(block) < _BLOCK:
            raise truncated()
        if len(text) > _LARGEST_HEADER:
            raise damaged("a header has no END")
        text += (block := stream.read(_BLOCK))
    return bytes(text).ljust(len(text) + -len(text) % _BLOCK)


def _lengths(header: Any, keyword: str) -> list[int]:
    try:
        count = min(int(header.get(keyword, 0)), 999)
        lengths = [int(header[f"{keyword}{axis}"]) for axis in range(1, count + 1)]
    except (KeyError, fits.VerifyError) as error:
        raise damaged(error) from None
    if any(length < 0 for length in lengths):
        raise damaged("an axis has a negative length")
    return lengths


def _data_size(header: Any) -> int:
    if not (lengths := _lengths(header, "NAXIS")):
        return 0
    if "XTENSION" not in header and not header.get("GROUPS"):
        return abs(int(header["BITPIX"])) // 8 * math.prod(lengths)
    # Random groups mark themselves with a first axis of length 0.
    values = math.prod(lengths[1:] if header.get("GROUPS") else lengths)
    groups, parameters = int(header.get("GCOUNT", 1)), int(header.get("PCOUNT", 0))
    return max(abs(int(header["BITPIX"])) // 8 * groups * (parameters + values), 0)


def encoded(unit: Any, is_first: bool, checksum: bool = False) -> bytes:
    """The bytes of astropy's unit. An extension that comes first gets an empty primary unit."""
    units = [unit] if isinstance(unit, fits.PrimaryHDU) else [fits.PrimaryHDU(), unit]
    stream = io.BytesIO()
    fits.HDUList(units).writeto(stream, output_verify="silentfix+ignore", checksum=checksum)
    return stream.getvalue()[0 if is_first else _BLOCK :]
