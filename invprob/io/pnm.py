"""PBM, PGM, PPM and PFM. Pillow would cut 16-bit colour to 8 bits, and forget the white level."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from invprob.io.checks import Wanted, damaged, truncated
from invprob.io.formats import Metadata, suffix_of
from invprob.io.picture import Array, Levels, Picture, from_samples, rescaled

_COMMENT = rb"#[^\r\n]*+"
_FIELD = rb"(?:\s|%b)++([^\s#]++)" % _COMMENT
_END = rb"(?:%b)?\s" % _COMMENT
_HEADER = re.compile(rb"(?:\xef\xbb\xbf)?P(?:([14])|([2356fF])%b)%b%b%b" % (*[_FIELD] * 3, _END))
_LARGEST_HEADER = 2**20


def read(path: Path, wanted: Wanted) -> list[Picture]:
    with path.open("rb") as file:
        if not (header := _HEADER.match(file.read(_LARGEST_HEADER))):
            raise damaged("it has no PNM header")
        kind, *fields = (field.decode("latin-1") for field in header.groups() if field)
        shape = (int(fields[1]), int(fields[0]), 3 if kind in "36F" else 1)
        wanted.check_size(1, *shape)
        file.seek(header.end())
        body = file.read()
    if kind in "fF":
        # The scale's sign gives the byte order, and the rows run upwards.
        floats = _binary(body, "<f4" if float(fields[2]) < 0 else ">f4", shape)[::-1]
        return wanted.among([from_samples(floats, levels=Levels(is_linear=True))])
    white = 1 if kind in "14" else int(fields[2])
    if not 0 < white < 2**16:
        raise damaged(f"its white level is {white}")
    if kind == "4":
        packed = _binary(body, "u1", (shape[0], -(-shape[1] // 8)))
        samples = np.unpackbits(packed, 1, shape[1])[..., None]
    elif kind in "56":
        samples = _binary(body, "u1" if white < 256 else ">u2", shape)
    else:
        samples = _text(body, kind == "1", shape)
    if samples.min() < 0 or samples.max() > white:
        raise damaged(f"it has values outside 0 to {white}")
    samples = 1 - samples if kind in "14" else samples
    samples = rescaled(samples, white, np.uint8) if white < 256 else samples.astype(np.uint16)
    comment = b"\n".join(line[1:].strip() for line in re.findall(_COMMENT, header[0]))
    is_sequence = kind in "456" and re.match(rb"\s*P[1-6]\s", body[samples.nbytes :][:16])
    picture = from_samples(
        samples,
        levels=Levels(white=white if 255 < white < 65535 else None),
        metadata={Metadata.COMMENT: comment} if comment else {},
        left_behind=("further pictures",) if is_sequence else (),
    )
    return wanted.among([picture])


def _binary(body: bytes, dtype: str, shape: tuple[int, ...]) -> Array:
    if len(body) < math.prod(shape) * np.dtype(dtype).itemsize:
        raise truncated()
    values = np.frombuffer(body, dtype, math.prod(shape)).reshape(shape)
    return values.astype(values.dtype.newbyteorder("="))


def _text(body: bytes, is_bits: bool, shape: tuple[int, ...]) -> Array:
    plain = re.sub(_COMMENT, b" ", body).rstrip(b"\x1a")
    words = re.findall(rb"\S", plain) if is_bits else plain.split()
    if len(words) < (count := math.prod(shape)):
        raise truncated()
    return np.fromiter(map(int, words), np.int64, count).reshape(shape)


def write(file: BinaryIO, parts: Sequence[Picture], path: Path) -> list[str]:
    (picture,), suffix = parts, suffix_of(path)
    (samples,), (height, width) = picture.planes(), picture.sides
    if suffix == ".ppm":
        samples = np.broadcast_to(samples, (height, width, 3))
    is_grey = samples.shape[-1] == 1
    if suffix == ".pfm":
        file.write(b"P%b\n%d %d\n-1.0\n" % (b"f" if is_grey else b"F", width, height))
        file.write(samples[::-1].astype("<f4").tobytes())
    else:
        lines = picture.metadata.get(Metadata.COMMENT, b"").splitlines()
        file.write(b"P%d\n" % (5 if is_grey else 6) + b"".join(b"# %b\n" % x for x in lines))
        file.write(b"%d %d\n%d\n" % (width, height, picture.white))
        file.write(samples.astype(samples.dtype.newbyteorder(">")).tobytes())
    return ["spacing"] * bool(picture.spacing)
