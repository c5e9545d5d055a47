"""What AVIF and WebP hold, and Pillow does not pass on in time or at all."""

import re
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from invprob.io import colour
from invprob.io.checks import Wanted, unsupported
from invprob.io.picture import Array, Picture, from_samples, rescaled

# In AV1's settings.
_OVER_8_BITS, _TWELVE_BITS = 0x40, 0x20


def check_webp_size(file: BinaryIO, wanted: Wanted) -> None:
    """libwebp makes room for the picture as it opens the file."""
    start = file.read(30)
    file.seek(0)
    if len(start) < 30:
        return
    if start[12:16] == b"VP8X":
        width, height = (int.from_bytes(start[at : at + 3], "little") + 1 for at in (24, 27))
    elif start[12:16] == b"VP8L":
        bits = int.from_bytes(start[21:25], "little")
        width, height = (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1
    else:
        width, height = (side & 0x3FFF for side in struct.unpack("<HH", start[26:]))
    wanted.check_size(1, height, width, 3)


def check_avif_size(file: BinaryIO, wanted: Wanted) -> None:
    """libavif has a limit of its own, and reports a picture beyond it as one it cannot parse."""
    header = file.read(2**16).partition(b"mdat")[0]
    file.seek(0)
    for size in re.findall(rb"\0\0\0\x14ispe\0\0\0\0(.{8})", header, re.DOTALL):
        width, height = struct.unpack(">II", size)
        wanted.check_size(1, height, width)
        if width * height > 16384**2 or max(width, height) > 32768:
            raise unsupported(f"is {width}×{height}, beyond the limit of AVIF's decoder")


def with_avif_depth(picture: Picture, content: bytes) -> Picture:
    """Pillow decodes to 8 bits, and tells neither the file's depth nor its colour space."""
    import imagecodecs

    header = content.partition(b"mdat")[0]
    if codes := re.search(rb"colrnclx(.{4})", header, re.DOTALL):
        space = colour.colour_codes(*struct.unpack(">HH", codes[1]))
        picture = replace(picture, metadata={**picture.metadata, **space})
    settings = re.search(rb"av1C..(.)", header, re.DOTALL)
    is_deep = settings and settings[1][0] & _OVER_8_BITS
    if picture.stack_shape and not is_deep:
        return picture
    deep = imagecodecs.avif_decode(content).reshape(*picture.stack_shape, *picture.sides, -1)
    if settings and is_deep:
        deep = rescaled(deep, 4095 if settings[1][0] & _TWELVE_BITS else 1023, np.uint16)
    deeper = from_samples(deep, "T" * len(picture.stack_shape))
    return replace(picture, data=deeper.data, axes=deeper.axes, alpha=deeper.alpha)


def with_deep_samples(container: bytes, samples: Array) -> bytes:
    """Pillow's AVIF of a blank picture, with these 16-bit `samples` in 12 bits in place of its own.

    Pillow writes metadata but only 8 bits, and imagecodecs the reverse. Both use libavif, so their
    boxes are alike, and the colour and the alpha are the first items of each.
    """
    import imagecodecs

    is_colour = samples.ndim == 3 and samples.shape[2] > 2
    options: Any = {"bitspersample": 12, "pixelformat": "yuv444" if is_colour else "yuv400"}
    deep = bytes(
        imagecodecs.avif_encode(np.rint(samples * (4095 / 65535)).astype(np.uint16), 95, **options)
    )
    result, ends = bytearray(container), (container.index(b"mdat"), deep.index(b"mdat"))
    for box in (b"av1C.{4}", rb"pixi\0{4}(\x01.|\x03...)", b"(?<=colrnclx....)..."):
        pattern = re.compile(box, re.DOTALL)
        olds, news = pattern.finditer(container, 0, ends[0]), pattern.finditer(deep, 0, ends[1])
        for old, new in zip(olds, news, strict=False):
            result[old.start() : old.end()] = new[0]
    # After 10 bytes, iloc has a count, and then 14 bytes for each item: the last 8 say where it is.
    ours, theirs = container.index(b"iloc") + 10, deep.index(b"iloc") + 10
    for item in range(int.from_bytes(deep[theirs : theirs + 2])):
        start, length = struct.unpack_from(">II", deep, theirs + 8 + 14 * item)
        struct.pack_into(">II", result, ours + 8 + 14 * item, len(result) + 8, length)
        result += struct.pack(">I4s", length + 8, b"mdat") + deep[start : start + length]
    return bytes(result)
