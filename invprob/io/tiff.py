"""TIFF files, whose pages are a batch."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from invprob._errors import InputError
from invprob.io.photos import cmyk_to_rgb, upright
from invprob.io.picture import Picture, check_size, split_alpha

_PER_INCH = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}
_IMAGEJ_SCALE = ("unit", "spacing", "finterval", "fps")


def read(path: Path, largest_side: int | None) -> Picture:
    with tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        pages = [page for page in pages if not page.is_reduced] or pages
        first, imagej = pages[0], file.imagej_metadata or {}
        if len({(page.shape, page.dtype) for page in pages}) > 1:
            raise InputError("has pages of different sizes or types; save them as separate files")
        shape = (first.imagelength, first.imagewidth, first.samplesperpixel)
        check_size((len(pages) * first.imagedepth, *shape), largest_side)
        ends = (o + n for p in pages for o, n in zip(p.dataoffsets, p.databytecounts, strict=False))
        if max(ends) > file.filehandle.size or imagej.get("images", 1) > len(pages):
            raise InputError("is truncated; copy or download it again")
        # Each page is (planes, depth, H, W, samples), and one of planes and samples is 1.
        stacks = [np.moveaxis(page.asarray(squeeze=False), 0, -1) for page in pages]
        samples = np.concatenate(stacks).reshape(-1, *shape)
        orientation, profile = first.tags.valueof("Orientation", 1), first.iccprofile
        extras = {"imagej": {k: imagej[k] for k in _IMAGEJ_SCALE if k in imagej}} if imagej else {}
        unit = 1.0 if imagej else _PER_INCH.get(first.resolutionunit)
        dpi = unit and "XResolution" in first.tags and tuple(unit * r for r in first.resolution)
        pixels, alpha = _colours(upright(samples, orientation), first)
    is_cmyk = first.photometric == PHOTOMETRIC.SEPARATED
    dpi = dpi[:: -1 if orientation > 4 else 1] if dpi and min(dpi) > 0 else None
    return Picture(pixels, alpha, None if is_cmyk else profile, dpi, extras)


def _colours(samples: NDArray[Any], page: Any) -> tuple[NDArray[Any], NDArray[Any] | None]:
    samples = samples.astype(np.uint8) * 255 if samples.dtype == bool else samples
    last = page.extrasamples[-1] if page.extrasamples else None
    pixels, alpha = split_alpha(samples, last in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA))
    white = np.iinfo(samples.dtype).max if samples.dtype.kind == "u" else 1.0
    if last == EXTRASAMPLE.ASSOCALPHA and alpha is not None:
        straight = pixels * (white / np.where(alpha > 0, alpha, white))
        is_whole = samples.dtype.kind == "u"
        pixels = (straight.round().clip(0, white) if is_whole else straight).astype(samples.dtype)
    if page.photometric == PHOTOMETRIC.PALETTE:
        pixels = (page.colormap.T >> 8 * (page.colormap.max() > 255)).astype(np.uint8)[
            pixels[..., 0]
        ]
    elif page.photometric == PHOTOMETRIC.MINISWHITE:
        pixels = (white - pixels).astype(samples.dtype)
    elif page.photometric == PHOTOMETRIC.SEPARATED and pixels.dtype == np.uint8:
        inks = (Image.frombytes("CMYK", p.shape[1::-1], p.tobytes()) for p in pixels)
        pixels = np.stack([np.asarray(cmyk_to_rgb(ink, page.iccprofile)) for ink in inks])
    elif page.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) and not _is_jpeg(page):
        raise InputError(f"is in the {page.photometric.name} colour space; convert it to RGB")
    return pixels, alpha


def _is_jpeg(page: Any) -> bool:
    """Its decoder turns YCbCr into RGB."""
    return bool(page.photometric == PHOTOMETRIC.YCBCR and "JPEG" in page.compression.name)


def write(file: BinaryIO, picture: Picture, suffix: str) -> None:
    samples, colours = picture.samples(), picture.pixels.shape[-1]
    options: dict[str, Any] = {"iccprofile": picture.profile, "resolution": picture.dpi}
    is_imagej = samples.shape[-1] == 1 and samples.dtype.name in ("uint8", "uint16", "float32")
    if "imagej" in picture.extras and is_imagej:
        metadata = picture.extras["imagej"] | {"axes": "ZYX"}
        tifffile.imwrite(file, samples[..., 0], imagej=True, metadata=metadata, **options)
        return
    if samples.shape[-1] > 1:
        spare = ["unspecified"] * (0 if colours == 3 else colours - 1)
        options["extrasamples"] = spare + ["unassalpha"] * (picture.alpha is not None)
        options["planarconfig"] = "contig"
    data = samples[..., 0] if samples.shape[-1] == 1 else samples
    tifffile.imwrite(
        file,
        data[0] if len(data) == 1 else data,
        photometric="rgb" if colours == 3 else "minisblack",
        compression="zlib",
        **options,
    )
