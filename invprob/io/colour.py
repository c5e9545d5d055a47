"""Colour spaces: inks, premultiplied alpha, profiles, and what a file says about its light."""

import io
import math
import struct
from typing import Any

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base

from invprob.io.directories import from_block
from invprob.io.formats import Metadata
from invprob.io.picture import Array, Picture, full_scale
from invprob.sensor.light import SRGB

INKS = "CMYK inks (they became RGB)"
# In the numbering of ITU-T H.273, which PNG, AVIF and HEIC share.
_SRGB_PRIMARIES, _SRGB_LIKE_CURVES, _LINEAR_CURVE = (1, 2), (1, 2, 6, 13), 8
_MEASUREMENTS = (Metadata.FITS_HEADER, Metadata.IMAGEJ, Metadata.OME)
_CAMERA_TAGS = {Base.Make, Base.Model, Base.ExposureTime, Base.FNumber, Base.ISOSpeedRatings}
_GREY = 128


def cmyk_to_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    return _in_srgb(image, profile) or image.convert("RGB")


def _in_srgb(image: Image.Image, profile: bytes | None) -> Image.Image | None:
    from PIL import ImageCms

    if not profile:
        return None
    try:
        target = ImageCms.createProfile("sRGB")
        return ImageCms.profileToProfile(image, io.BytesIO(profile), target, outputMode="RGB")
    except ImageCms.PyCMSError:
        return None


def unmultiplied(colours: Array, alpha: Array) -> Array:
    """Colours that were stored multiplied by their opacity, as they are where it is full."""
    opacity = alpha / full_scale(alpha.dtype)
    return _scaled(colours, 1 / np.where(opacity > 0, opacity, 1))


def premultiplied(colours: Array, alpha: Array) -> Array:
    return _scaled(colours, alpha / full_scale(alpha.dtype))


def _scaled(colours: Array, factors: Array) -> Array:
    values = colours * (factors if factors.ndim == colours.ndim else factors[..., None])
    if colours.dtype.kind != "f":
        values = np.rint(values).clip(np.iinfo(colours.dtype).min, full_scale(colours.dtype))
    return np.asarray(values, colours.dtype)


def colour_codes(primaries: int, curve: int) -> dict[Metadata, Any]:
    """Metadata for a colour space that differs from what a viewer would assume."""
    is_assumed = primaries in _SRGB_PRIMARIES and curve in _SRGB_LIKE_CURVES
    return {} if is_assumed else {Metadata.COLOUR_CODES: (primaries, curve)}


def light_of(picture: Picture) -> str | float:
    """The file's evidence about its light, as `deblur` takes it."""
    gamma = _declared_gamma(picture)
    is_measured = any(kind in picture.metadata for kind in _MEASUREMENTS)
    is_linear = picture.levels.is_linear or declares_linear_light(picture)
    if is_linear or is_measured or picture.levels.is_white_at_zero:
        return "stored"
    _, tags = from_block(picture.metadata.get(Metadata.EXIF))
    if not (_CAMERA_TAGS & {*tags, *tags.get(IFD.Exif, ())}):
        return "auto"
    if gamma is not None:
        return "camera" if abs(gamma - 2.2) < 0.15 else min(max(round(gamma, 2), 0.2), 5.0)
    curve = picture.metadata.get(Metadata.COLOUR_CODES, (1, 13))[1]
    return "camera" if curve in _SRGB_LIKE_CURVES and picture.data.dtype.kind == "u" else "auto"


def declares_linear_light(picture: Picture) -> bool:
    gamma = _declared_gamma(picture)
    return gamma is not None and abs(gamma - 1) < 0.1


def _declared_gamma(picture: Picture) -> float | None:
    """The power that takes mid-grey to its light, by the profile or else by PNG's chunks."""
    profile = picture.metadata.get(Metadata.PROFILE, b"")
    grey = Image.new("L", (1, 1), _GREY).convert("L" if profile[16:20] == b"GRAY" else "RGB")
    if shown := _in_srgb(grey, profile):
        light = SRGB.to_linear(np.asarray(shown).mean() / 255)
        return math.log(light, _GREY / 255) if light < 1 else None
    if picture.metadata.get(Metadata.COLOUR_CODES, (1, 13))[1] == _LINEAR_CURVE:
        return 1.0
    chunks = dict(picture.metadata.get(Metadata.PNG_CHUNKS, ()))
    if len(stored := chunks.get(b"gAMA", b"")) == 4 and any(stored) and b"sRGB" not in chunks:
        return float(100_000 / struct.unpack(">I", stored)[0])
    return None
