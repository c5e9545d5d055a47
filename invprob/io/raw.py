"""Camera raw files and DNG, developed by LibRaw into linear light with sRGB's primaries."""

import io
import os
from pathlib import Path
from typing import Any

import imagecodecs
import rawpy
import tifffile
from PIL import Image
from PIL.ExifTags import Base

from invprob.io import exif
from invprob.io.checks import Wanted, damaged
from invprob.io.formats import Metadata
from invprob.io.picture import Levels, Picture, from_samples
from invprob.io.tiff import tags
from invprob.io.tiff.series import all_pages, check_whole
from invprob.support.errors import InputError

_D65 = (0.3127, 0.3290, 1.0)
_SRGB_PRIMARIES = (0.64, 0.33, 1.0, 0.30, 0.60, 1.0, 0.15, 0.06, 1.0)


def read(path: Path, wanted: Wanted) -> list[Picture]:
    metadata = _from_tiff_structure(path, wanted)
    lost: tuple[str, ...] = ()
    libraw: Any = rawpy
    is_recognised = False
    try:
        with path.open("rb") as file, libraw.RawPy() as raw:
            # `open_file` cannot take every name.
            raw.open_buffer(file)
            is_recognised = True
            wanted.check_size(1, raw.sizes.raw_height, raw.sizes.raw_width, 3)
            if Metadata.EXIF not in metadata:
                metadata |= _from_preview(raw)
                lost = ("EXIF beyond its preview's" if Metadata.EXIF in metadata else "EXIF",)
            samples = raw.postprocess(
                gamma=(1, 1),
                no_auto_bright=True,
                # Otherwise white would follow each picture's brightest pixel.
                adjust_maximum_thr=0,
                use_camera_wb=True,
                output_bps=16,
            )
    except libraw.LibRawUnsufficientMemoryError:
        raise MemoryError from None
    except libraw.LibRawTooBigError:
        raise InputError("is beyond the limit of LibRaw; crop it in a raw developer") from None
    except (libraw.LibRawFileUnsupportedError, libraw.LibRawNotImplementedError):
        remedy = "upgrade rawpy, or develop it to a linear 16-bit TIFF"
        raise InputError(f"is not a kind of raw file that LibRaw supports; {remedy}") from None
    except (libraw.LibRawDataError, libraw.LibRawIOError) as error:
        if is_recognised:
            raise damaged(f"LibRaw says: {os.fsdecode(error.args[0])}") from None
        cause = "ends before LibRaw can tell its kind, so it is cut short or is not a camera's"
        raise InputError(f"{cause}; copy it again, or convert it to TIFF") from None
    metadata[Metadata.PROFILE] = _linear_profile(is_grey=samples.shape[-1] == 1)
    if Metadata.EXIF in metadata:
        # These point into the raw file, or describe its mosaic.
        stale = (Base.MakerNote, Base.CFAPattern)
        metadata[Metadata.EXIF] = exif.without(metadata[Metadata.EXIF], *stale)
    levels = Levels(is_linear=True, is_from_sensor=True)
    picture = from_samples(samples, levels=levels, metadata=metadata, left_behind=lost)
    return wanted.among([exif.marked_upright(picture)])


def _from_tiff_structure(path: Path, wanted: Wanted) -> dict[Metadata, Any]:
    """Most raw files are TIFFs, whose directories tell their size, their EXIF and their XMP."""
    try:
        with tifffile.TiffFile(path) as file:
            pages = [page for page in all_pages(file) if page.size]
            for page in pages:
                wanted.check_size(1, page.imagelength, page.imagewidth)
            if file.pages.first.is_dng:
                check_whole(file, pages)
            return tags.shared_metadata(file.pages.first)
    except InputError:
        raise
    except Exception:  # Whether the file is sound is for LibRaw to say.
        return {}


def _from_preview(raw: Any) -> dict[Metadata, Any]:
    """The EXIF of the JPEG preview, for a raw file that is not a TIFF."""
    try:
        with Image.open(io.BytesIO(raw.extract_thumb().data)) as preview:
            block = preview.info["exif"].removeprefix(exif.PREFIX)
    except Exception:  # There is no preview, it is not a JPEG, or it is damaged.
        return {}
    return {Metadata.EXIF: block}


def _linear_profile(is_grey: bool) -> bytes:
    if is_grey:
        return bytes(imagecodecs.cms_profile("gray", whitepoint=_D65, gamma=1.0))
    return bytes(
        imagecodecs.cms_profile("rgb", whitepoint=_D65, primaries=_SRGB_PRIMARIES, gamma=1.0)
    )
