"""PNG: pixels through libpng, animations through Pillow, and other chunks carried as they are.

Pillow alone would cut 16-bit colour to 8 bits, and refuse a file for a megabyte of text.
"""

import io
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from invprob.io import colour, exif, photos, thumbnails, units
from invprob.io.checks import Wanted, damaged, truncated, unsupported
from invprob.io.formats import Metadata
from invprob.io.picture import Picture, from_samples, rescaled

_Chunk: TypeAlias = tuple[bytes, bytes]

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER_END = 33
_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"acTL", b"fcTL", b"fdAT")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_INTERPRETED = (b"iCCP", b"eXIf", b"pHYs", b"cICP")
# Hints for showing or decoding the old pixels, which say nothing of the picture.
_OF_OLD_PIXELS = (b"sBIT", b"hIST", b"sPLT", b"iDOT")
# These stay true of new pixels, although their names do not mark them as safe to copy.
_STILL_TRUE = (b"gAMA", b"cHRM", b"sRGB", b"tIME", b"mDCV", b"cLLI")
_XMP = b"XML:com.adobe.xmp\0"
_RAW_PROFILE = b"Raw profile type "
_LARGEST_INFLATED = 2**26
_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}


def read(path: Path, wanted: Wanted) -> list[Picture]:
    with path.open("rb") as file:
        start = file.read(_HEADER_END)
        if start[12:16] == b"CgBI":
            raise unsupported("is Apple's variant of PNG for apps")
        if len(start) < _HEADER_END or not start.startswith(_SIGNATURE + b"\0\0\0\rIHDR"):
            raise damaged("it has no PNG header")
        width, height, _, colour_type = struct.unpack(">IIBB", start[16:26])
        wanted.check_size(1, height, width, _SAMPLES.get(colour_type, 1))
        chunks = list(_chunks(start + file.read()))
    pixels = [chunk for chunk in chunks if chunk[0] in _PIXELS]
    if any(name == b"acTL" and content[:4] > b"\0\0\0\1" for name, content in chunks):
        animation = io.BytesIO(_as_file(_keyed_grey_as_palette(pixels)))
        picture = photos.decoded(PngImagePlugin.PngImageFile(animation), wanted)
    else:
        picture = from_samples(np.atleast_3d(imagecodecs.png_decode(_as_file(pixels))))
    picture = _described(picture, chunks)
    return wanted.among([exif.upright(picture, exif.orientation_of(picture))])


def _chunks(content: bytes) -> Iterator[_Chunk]:
    """A chunk that the pixels do not depend on is dropped if it is broken, as libpng does."""
    at = len(_SIGNATURE)
    while at + 8 <= len(content):
        length, name = struct.unpack_from(">I4s", content, at)
        if name == b"IEND":
            return
        end = at + 8 + length
        is_whole = content[end : end + 4] == struct.pack(">I", zlib.crc32(content[at + 4 : end]))
        if is_whole:
            yield name, content[at + 8 : end]
        elif name in _PIXELS and end + 4 > len(content):
            raise truncated()
        elif name in _PIXELS:
            raise damaged(f"its {name.decode()} chunk has the wrong checksum")
        at = end + 4


def _joined(chunks: Iterable[_Chunk]) -> bytes:
    stream = io.BytesIO()
    for name, content in chunks:
        PngImagePlugin.putchunk(stream, name, content)
    return stream.getvalue()


def _as_file(chunks: list[_Chunk]) -> bytes:
    return _SIGNATURE + _joined([*chunks, (b"IEND", b"")])


def _keyed_grey_as_palette(chunks: list[_Chunk]) -> list[_Chunk]:
    """Pillow stretches grey of 2 or 4 bits to 8, but not the value that is to be transparent."""
    header, key = chunks[0][1], dict(chunks).get(b"tRNS")
    if key is None or header[8:10] not in (b"\2\0", b"\4\0"):
        return chunks
    values = range(2 ** header[8])
    return [
        (b"IHDR", header[:9] + b"\3" + header[10:]),
        (b"PLTE", bytes(255 * value // values[-1] for value in values for _ in "RGB")),
        (b"tRNS", bytes(255 * (value != int.from_bytes(key)) for value in values)),
        *(chunk for chunk in chunks[1:] if chunk[0] != b"tRNS"),
    ]


def _described(picture: Picture, chunks: list[_Chunk]) -> Picture:
    single = dict(chunks)
    metadata: dict[Metadata, Any] = dict(picture.metadata)
    text, others, lost = [], [], list(picture.left_behind)
    for name, content in chunks:
        if name == b"iTXt" and content.startswith(_XMP) and (xmp := _text_of(name, content)):
            metadata[Metadata.XMP] = xmp
        elif name in _TEXT:
            text.append(_without_thumbnails(name, content))
        elif name in _STILL_TRUE or (name not in (*_INTERPRETED, *_PIXELS) and name[3:].islower()):
            others.append((name, thumbnails.blanked(content)))
        elif name == b"bKGD":
            others += _background(content, single)
        elif name not in (*_PIXELS, *_INTERPRETED, *_OF_OLD_PIXELS):
            lost.append(f"{name.decode('latin-1')} chunk")
    found = {
        Metadata.PNG_TEXT: text,
        Metadata.PNG_CHUNKS: others,
        Metadata.PROFILE: _inflated(single.get(b"iCCP", b"").partition(b"\0")[2][1:]),
        Metadata.EXIF: (single.get(b"eXIf") or _exif_in(text)).removeprefix(exif.PREFIX),
    }
    metadata |= {kind: value for kind, value in found.items() if value}
    if len(codes := single.get(b"cICP", b"")) == 4:
        metadata |= colour.colour_codes(codes[0], codes[1])
    steps = {}
    if len(single.get(b"pHYs", b"")) == 9:
        across, down, is_metric = struct.unpack(">IIB", single[b"pHYs"])
        steps = units.per_unit((across, down), "m" if is_metric else "")
    if Metadata.EXIF in metadata and b"eXIf" not in single:
        # Left as text, it would turn the picture a second time.
        text[:] = [chunk for chunk in text if not _exif_in([chunk])]
    return replace(picture, metadata=metadata, left_behind=tuple(lost), **units.calibration(steps))


def _background(content: bytes, chunks: dict[bytes, bytes]) -> list[_Chunk]:
    """The bKGD chunk for pixels of 8 bits or more, with no palette."""
    depth, colour_type = chunks[b"IHDR"][8:10]
    if colour_type == 3:
        rgb = chunks.get(b"PLTE", b"")[3 * int.from_bytes(content) :][:3]
        return [(b"bKGD", struct.pack(">3H", *rgb))] if len(rgb) == 3 else []
    if depth < 8:
        content = min(int.from_bytes(content) * 255 // (2**depth - 1), 255).to_bytes(2)
    return [(b"bKGD", content)]


def _inflated(content: bytes) -> bytes:
    with suppress(zlib.error):
        inflated = (stream := zlib.decompressobj()).decompress(content, _LARGEST_INFLATED)
        return inflated if stream.eof else b""
    return b""


def _text_of(name: bytes, content: bytes) -> bytes:
    if name == b"iTXt":
        # The text follows a keyword, two flags, a language and a title.
        rest = content.partition(b"\0")[2]
        text = rest[2:].split(b"\0", 2)[-1]
        return _inflated(text) if rest.startswith(b"\1") else text
    rest = content.partition(b"\0")[2]
    return _inflated(rest[1:]) if name == b"zTXt" else rest


def _raw_profile(name: bytes, content: bytes) -> bytes:
    """ImageMagick and GIMP store other formats' metadata in hexadecimal, below three lines."""
    with suppress(ValueError):
        if content.startswith(_RAW_PROFILE):
            return bytes.fromhex(b"".join(_text_of(name, content).split(b"\n")[3:]).decode())
    return b""


def _exif_in(text: list[_Chunk]) -> bytes:
    is_exif = (chunk for chunk in text if chunk[1].startswith(_RAW_PROFILE + b"exif\0"))
    return next((_raw_profile(*chunk) for chunk in is_exif), b"")


def _without_thumbnails(name: bytes, content: bytes) -> _Chunk:
    keyword, text = content.partition(b"\0")[0], _text_of(name, content)
    kept, profile = thumbnails.from_text(text), _raw_profile(name, content)
    tidy = thumbnails.from_resources if profile.startswith(b"8BIM") else thumbnails.from_text
    if (cleaned := thumbnails.blanked(tidy(profile))) != profile:
        kind = keyword.removeprefix(_RAW_PROFILE)
        kept = b"\n%b\n%8d\n%b\n" % (kind, len(cleaned), cleaned.hex("\n", -36).encode())
    if kept == text:
        return name, content
    return (
        (name, keyword + bytes(5) + kept) if name == b"iTXt" else (b"tEXt", keyword + b"\0" + kept)
    )


def write(file: BinaryIO, parts: Sequence[Picture], path: Path) -> list[str]:
    (picture,), lost = parts, []
    if len(picture.planes()) > 1:
        if picture.data.dtype != np.uint8:
            picture = replace(picture, data=rescaled(picture.data, picture.white, np.uint8))
            lost.append("depth beyond 8 bits")
        photos.save_frames(frames := io.BytesIO(), photos.frames_of(picture), picture, "PNG", {})
        encoded = frames.getvalue()
    else:
        samples = np.ascontiguousarray(picture.with_alpha().reshape(*picture.sides, -1))
        encoded = bytes(imagecodecs.png_encode(samples, level=3))
    metadata = picture.metadata
    chunks = [*metadata.get(Metadata.PNG_CHUNKS, ()), *metadata.get(Metadata.PNG_TEXT, ())]
    if Metadata.PROFILE in metadata:
        chunks.append((b"iCCP", b"ICC Profile\0\0" + zlib.compress(metadata[Metadata.PROFILE])))
    if Metadata.COLOUR_CODES in metadata:
        chunks.append((b"cICP", bytes([*metadata[Metadata.COLOUR_CODES], 0, 1])))
    if Metadata.XMP in metadata:
        chunks.append((b"iTXt", _XMP + bytes(4) + metadata[Metadata.XMP]))
    if block := exif.current(picture):
        chunks.append((b"eXIf", block))
    if density := _density(picture):
        chunks.append((b"pHYs", density))
    if set(picture.spacing) - set("YX" if density else ""):
        lost.append("spacing")
    file.write(encoded[:_HEADER_END] + _joined(chunks))
    file.write(memoryview(encoded)[_HEADER_END:])
    return lost


def _density(picture: Picture) -> bytes | None:
    unit = picture.units.get("X")
    if unit not in ("um", "") or unit != picture.units.get("Y"):
        return None
    counts = [round((1e6 if unit else 1) / picture.spacing[axis]) for axis in "XY"]
    fits = min(counts) > 0 and max(counts) < 2**31
    return struct.pack(">IIB", *counts, bool(unit)) if fits else None
