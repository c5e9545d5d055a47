"""PNG, JPEG, BMP and WebP through Pillow, with imagecodecs for PNG's 16 bits."""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, PngImagePlugin

from invprob._errors import InputError
from invprob.io.picture import Picture, check_size, split_alpha

_FORMATS = ("PNG", "JPEG", "BMP", "WEBP")
_PNG_DEPTH_AT, _PNG_HEADER_END = 24, 33


def read(path: Path, largest_side: int | None) -> Picture:
    with _own_size_limit(), Image.open(path, formats=_FORMATS) as image:
        check_size((1, image.height, image.width, len(image.getbands())), largest_side)
        if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
            raise InputError("is an animation; save its frames as files, or as pages of a TIFF")
        profile, dpi = image.info.get("icc_profile"), image.info.get("dpi")
        if image.format == "PNG" and (data := path.read_bytes())[_PNG_DEPTH_AT] == 16:
            import imagecodecs

            samples = imagecodecs.png_decode(data)
        else:
            samples = np.asarray(_plain_mode(image))
        profile = None if image.mode == "CMYK" else profile
        exif = image.getexif()
    orientation = exif.pop(ExifTags.Base.Orientation, 1)
    samples = upright(np.atleast_3d(samples)[None], orientation)
    if dpi and min(dpi) > 0:
        dpi = tuple(map(float, dpi[:: -1 if orientation in range(5, 9) else 1]))
    else:
        dpi = None
    pixels, alpha = split_alpha(samples, samples.shape[-1] in (2, 4))
    return Picture(pixels, alpha, profile, dpi, {"exif": exif.tobytes()} if exif else {})


def upright(samples: NDArray[Any], orientation: int) -> NDArray[Any]:
    """Apply an EXIF or TIFF orientation to (pages, H, W, C)."""
    turned = samples.swapaxes(1, 2) if orientation in range(5, 9) else samples
    return turned[
        :, :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ]


@contextmanager
def _own_size_limit() -> Iterator[None]:
    previous, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = previous


def _plain_mode(image: Image.Image) -> Image.Image:
    if image.mode == "CMYK":
        return cmyk_to_rgb(image, image.info.get("icc_profile"))
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return image.convert(mode + "A" * image.has_transparency_data)


def cmyk_to_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    from PIL import ImageCms

    try:
        target = ImageCms.createProfile("sRGB")
        managed = profile and ImageCms.profileToProfile(
            image, io.BytesIO(profile), target, outputMode="RGB"
        )
    except ImageCms.PyCMSError:
        managed = None
    return managed or image.convert("RGB")


def write(file: BinaryIO, picture: Picture, suffix: str) -> None:
    samples = picture.samples()[0]
    samples = samples[..., 0] if samples.shape[-1] == 1 else samples
    if samples.dtype == np.uint16:
        file.write(_deep_png(samples, picture))
        return
    image = Image.fromarray(samples)
    notes = {"icc_profile": picture.profile, "dpi": picture.dpi, "exif": picture.extras.get("exif")}
    options: dict[str, Any] = {name: value for name, value in notes.items() if value}
    if suffix == ".webp":
        options |= {"lossless": True, "exact": True}
    elif suffix == ".png":
        options |= {"compress_level": 3}
    elif suffix != ".bmp":
        options |= {"quality": 95, "subsampling": 0}
    image.save(file, Image.registered_extensions()[suffix], **options)


def _deep_png(samples: NDArray[Any], picture: Picture) -> bytes:
    import imagecodecs

    encoded, chunks = bytes(imagecodecs.png_encode(np.ascontiguousarray(samples))), io.BytesIO()
    if picture.profile:
        PngImagePlugin.putchunk(
            chunks, b"iCCP", b"ICC Profile\0\0" + zlib.compress(picture.profile)
        )
    if picture.dpi:
        per_metre = (round(dots / 0.0254) for dots in picture.dpi)
        PngImagePlugin.putchunk(chunks, b"pHYs", struct.pack(">IIB", *per_metre, 1))
    return encoded[:_PNG_HEADER_END] + chunks.getvalue() + encoded[_PNG_HEADER_END:]
