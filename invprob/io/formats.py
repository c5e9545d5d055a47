"""The image formats, and what each can hold. The command line imports this without NumPy."""

import importlib
from dataclasses import dataclass
from enum import StrEnum
from importlib.util import find_spec
from pathlib import PurePath
from typing import Any

from invprob.support.errors import InputError
from invprob.support.shell import install_line


class Metadata(StrEnum):
    """The keys of `Picture.metadata`. A warning names each by its value."""

    PROFILE = "colour profile"
    COLOUR_CODES = "colour space codes"
    EXIF = "EXIF"
    XMP = "XMP"
    COMMENT = "comment"
    TIMING = "frame timing"
    JPEG_SEGMENTS = "IPTC or other JPEG segments"
    PNG_TEXT = "PNG text"
    PNG_CHUNKS = "PNG gamma or other chunks"
    TIFF_TAGS = "TIFF tags"
    IMAGEJ = "ImageJ settings"
    OME = "OME metadata"
    FITS_HEADER = "FITS header"


@dataclass(frozen=True)
class Format:
    """`module` has `read(path, wanted)`, and `write(file, parts, path)` if it has `suffixes`.

    A format with `dtypes` is for pictures to look at: one plane, or frames if it holds timing, in
    grey or RGB. One without takes any array. `extra` is (module, package, name of our extra).
    """

    name: str
    module: str
    suffixes: tuple[str, ...]
    holds: tuple[Metadata, ...] = ()
    dtypes: tuple[str, ...] = ()
    has_alpha: bool = True
    has_parts: bool = False
    largest_side: int = 2**31 - 1
    extra: tuple[str, str, str] | None = None

    @property
    def is_installed(self) -> bool:
        return not self.extra or find_spec(self.extra[0].partition(".")[0]) is not None

    def codec(self) -> Any:
        if self.extra:
            module, package, extra = self.extra
            try:
                importlib.import_module(module)
            except ImportError:
                remedy = install_line(f"invprob[{extra}]")
                raise InputError(f"{self.name} files need {package}; {remedy}") from None
        return importlib.import_module(f"invprob.io.{self.module}")


_PHOTO_METADATA = (Metadata.PROFILE, Metadata.EXIF, Metadata.XMP)
_EIGHT_BITS, _UP_TO_16_BITS = ("uint8",), ("uint8", "uint16")
_FITS_SUFFIXES = tuple(
    name + packing for packing in ("", ".gz", ".fz") for name in (".fits", ".fit", ".fts")
)

PNG = Format(
    "PNG",
    "png",
    (".png", ".apng"),
    (
        *_PHOTO_METADATA,
        Metadata.COLOUR_CODES,
        Metadata.TIMING,
        Metadata.PNG_TEXT,
        Metadata.PNG_CHUNKS,
    ),
    _UP_TO_16_BITS,
)
JPEG = Format(
    "JPEG",
    "photos",
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    (*_PHOTO_METADATA, Metadata.COMMENT, Metadata.JPEG_SEGMENTS),
    _EIGHT_BITS,
    has_alpha=False,
    largest_side=65500,
)
BMP = Format("BMP", "photos", (".bmp",), (), _EIGHT_BITS, has_alpha=False)
WEBP = Format(
    "WebP",
    "photos",
    (".webp",),
    (*_PHOTO_METADATA, Metadata.TIMING),
    _EIGHT_BITS,
    largest_side=16383,
)
GIF = Format(
    "GIF", "photos", (".gif",), (Metadata.COMMENT, Metadata.TIMING), _EIGHT_BITS, largest_side=65535
)
AVIF = Format(
    "AVIF",
    "photos",
    (".avif",),
    (*_PHOTO_METADATA, Metadata.TIMING),
    ("uint8", "uint16"),
    largest_side=16384,
)
HEIC = Format(
    "HEIC",
    "heic",
    (".heic", ".heif", ".hif"),
    (*_PHOTO_METADATA, Metadata.COLOUR_CODES),
    _UP_TO_16_BITS,
    has_parts=True,
    largest_side=30000,
    extra=("pillow_heif", "pillow-heif", "heic"),
)
PNM = Format(
    "PNM", "pnm", (".pgm", ".ppm", ".pnm"), (Metadata.COMMENT,), _UP_TO_16_BITS, has_alpha=False
)
PFM = Format("PFM", "pnm", (".pfm",), (), ("float32",), has_alpha=False)
TIFF = Format(
    "TIFF",
    "tiff",
    (".tif", ".tiff", ".btf", ".tf8"),
    (*_PHOTO_METADATA, Metadata.TIFF_TAGS, Metadata.IMAGEJ, Metadata.OME),
    has_parts=True,
)
FITS = Format(
    "FITS",
    "fits",
    (*_FITS_SUFFIXES, ".fz"),
    (Metadata.FITS_HEADER,),
    has_parts=True,
    extra=("astropy.io.fits", "astropy", "fits"),
)
NPY = Format("NumPy", "npy", (".npy",))
RAW = Format("camera raw", "raw", (), extra=("rawpy", "rawpy", "raw"))
ND2, CZI, LIF, ZARR = (
    Format(name, f"instruments.{module}", (), extra=(library, library, "microscopy"))
    for name, module, library in (
        ("ND2", "nd2", "nd2"),
        ("CZI", "czi", "pylibCZIrw"),
        ("LIF", "lif", "liffile"),
        ("OME-Zarr", "zarr", "zarr"),
    )
)
DICOM = Format("DICOM", "instruments.dicom", (), extra=("pydicom", "pydicom", "dicom"))
VIDEO = Format("video", "video", (), extra=("av", "av", "video"))

WRITTEN = {
    suffix: kind
    for kind in (PNG, JPEG, TIFF, BMP, WEBP, GIF, AVIF, HEIC, PNM, PFM, NPY, FITS)
    for suffix in kind.suffixes
}
# Those in which a picture loses something each time it is written.
LOSSY = (JPEG, AVIF, HEIC, GIF)
RAW_SUFFIXES = (
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".fff", ".iiq", ".kdc"),
    *(".mef", ".mos", ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".raw", ".rw2", ".rwl"),
    *(".sr2", ".srf", ".srw", ".x3f"),
)
# Suffixes that are read but not written, and what a result gets in their place.
REPLACED = dict.fromkeys((*RAW_SUFFIXES, ".lsm", ".stk"), ".tif") | {".pbm": ".pgm", ".mpo": ".jpg"}
REPLACED |= dict.fromkeys((".nd2", ".czi", ".lif", ".zarr", ".dcm"), ".ome.tif")
SUFFIXES = (*WRITTEN, *REPLACED)
SUGGESTED = ".png .jpg .tif .bmp .webp .gif .avif .heic .pgm .ppm .pfm .npy .fits .fits.gz .fits.fz"


def suffix_of(path: PurePath) -> str:
    """In lower case, and both of its pieces for one like .fits.gz."""
    double = "".join(path.suffixes[-2:]).lower()
    return double if double in WRITTEN else path.suffix.lower()


def written_suffix(path: PurePath) -> str:
    """The suffix for a result of this file: its own, if that format is written."""
    suffix = suffix_of(path)
    return suffix if suffix in WRITTEN else REPLACED.get(suffix, ".png")


def without_suffix(path: PurePath) -> str:
    name = path.name[: -len(suffix_of(path)) or None]
    return name.removesuffix(".ome") if suffix_of(path) == ".zarr" else name


def output_format(path: PurePath) -> Format:
    suffix = suffix_of(path)
    if suffix in REPLACED:
        raise InputError(f"{suffix} files are read but not written; end it in {REPLACED[suffix]}")
    if suffix not in WRITTEN:
        raise InputError(f"has an unknown format; end it in one of {SUGGESTED}")
    return WRITTEN[suffix]
