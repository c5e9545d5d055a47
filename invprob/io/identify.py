"""Telling a file's format from its content, whatever its name."""

import gzip
import itertools
import re
from contextlib import suppress
from pathlib import Path

from PIL import Image

from invprob.io import formats
from invprob.io.checks import explaining, unsupported
from invprob.io.folders import is_zarr
from invprob.io.formats import Format
from invprob.support.errors import InputError

_START = 256
_KNOWN = {
    # Its first bytes may be those of any other format.
    rb".{128}DICM": formats.DICOM,
    rb"ZISRAWFILE": formats.CZI,
    rb"\xda\xce\xbe\x0a": formats.ND2,
    rb"p\0\0\0....\*": formats.LIF,
    rb"\x89PNG": formats.PNG,
    rb"\xff\xd8\xff": formats.JPEG,
    rb"BM.{12}[\x0c-\x7c]\0\0\0": formats.BMP,
    rb"RIFF....WEBP": formats.WEBP,
    rb"GIF8[79]a": formats.GIF,
    rb"(\xef\xbb\xbf)?P[1-6][\s#]": formats.PNM,
    rb"P[fF]\s": formats.PFM,
    rb"\x93NUMPY": formats.NPY,
    rb"SIMPLE *=": formats.FITS,
    rb"....ftypcrx |II\*\0....CR|II(RO|RS|U\0|\x1a\0)|MMOR|FUJIFILM|FOVb|\0MRM": formats.RAW,
    rb"II[*+]\0|MM\0[*+]|II\0\*|MM\*\0": formats.TIFF,
    rb"....ftyp(avi[fs]|(mif1|msf1)(....){1,6}?avi[fs])": formats.AVIF,
    rb"....ftyp(he[iv][cxms]|mif[12]|msf1)": formats.HEIC,
}
# Sound files that people may well bring. Pillow names many more.
_OTHERS = {
    rb"\xff\x0a|\0\0\0\x0cJXL ": "a JPEG XL picture",
    rb"\x76\x2f\x31\x01": "an OpenEXR picture",
    rb"#\?(RADIANCE|RGBE)": "a Radiance picture",
    rb"P7\s": "a PAM picture",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB": "a MATLAB file",
    rb"%PDF": "a PDF document",
    rb".*<svg": "an SVG drawing",
}
# MP4 and QuickTime, AVI, Matroska, astronomers' SER, and camcorders' transport streams.
_VIDEO = rb"....(ftyp|moov|mdat|wide)|RIFF....AVI |\x1aE\xdf\xa3|LUCAM-|G.{187}G|....G.{191}G"
_ARCHIVE = rb"PK\x03\x04|\x1f[\x8b\x9d]|BZh|\xfd7zXZ"


def is_video(path: Path) -> bool:
    """Some formats for pictures begin as videos do."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(_START)
        is_picture = any(re.match(mark, start, re.DOTALL) for mark in _KNOWN)
        return not is_picture and bool(re.match(_VIDEO, start, re.DOTALL))
    return False


def identify(path: Path) -> Format:
    if is_zarr(path):
        return formats.ZARR
    if path.is_dir() and any(
        file.is_file() and _is_dicom(file) for file in itertools.islice(path.iterdir(), 20)
    ):
        return formats.DICOM
    if not path.is_file():
        raise InputError("is a folder; give a file" if path.is_dir() else "no such file")
    with explaining("gzip"), path.open("rb") as file:
        start = file.read(_START)
        file.seek(0)
        if start.startswith(b"\x1f\x8b") and gzip.GzipFile(fileobj=file).read(6) == b"SIMPLE":
            return formats.FITS
    if not start:
        raise InputError("is empty; copy or download it again")
    kind = next((kind for mark, kind in _KNOWN.items() if re.match(mark, start, re.DOTALL)), None)
    # Most raw files are TIFFs in which other readers find only a preview.
    if kind in (None, formats.TIFF) and formats.suffix_of(path) in formats.RAW_SUFFIXES:
        return formats.RAW
    if kind is formats.TIFF:
        with explaining("TIFF"):
            return formats.RAW if kind.codec().holds_sensor_data(path) else kind
    if kind:
        return kind
    if is_video(path):
        raise InputError("is a video; invprob merge makes one picture of it")
    if re.match(_ARCHIVE, start):
        raise unsupported("is an archive", "unpack it, or save its array with numpy.save")
    other = next((name for mark, name in _OTHERS.items() if re.match(mark, start, re.DOTALL)), None)
    if other := other or _named_by_pillow(path):
        raise unsupported(f"is {other}")
    raise InputError("is not an image in any format that invprob knows; give PNG, JPEG or TIFF")


def _is_dicom(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"
    return False


def _named_by_pillow(path: Path) -> str | None:
    try:
        with Image.open(path) as image:
            return f"in the {image.format} format"
    except Exception:  # Whatever went wrong, the format has no name.
        return None
