"""From the samples that a TIFF stores to grey or RGB values with alpha."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import Image, TiffImagePlugin
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TIFF

from invprob.io import colour
from invprob.io.checks import unsupported
from invprob.io.picture import Array, Levels, Picture, from_samples, rescaled

_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_JPEG, _OLD_JPEG = (7, 33007, 34892), 6
_INK_SET, _CMYK = 332, 1


@dataclass(frozen=True)
class Samples:
    """How to store a picture's samples as its file did.

    `order` is the transposition that took the stored array to the picture's axes.
    """

    order: tuple[int, ...]
    is_rgb: bool
    planarconfig: int | None
    extrasamples: tuple[int, ...]
    alpha_at: int | None
    is_premultiplied: bool
    bits: int | None
    colormap: Array | None


def decoded(series: Any, is_measurement: bool) -> tuple[Picture, Samples | None]:
    """The pixels of a series. In a measurement, a smooth palette only tints the display."""
    page = series.keyframe
    is_rgb = page.photometric == PHOTOMETRIC.RGB or (
        page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG
    )
    is_known = is_rgb or page.photometric in (*_GREY, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED)
    if series.dtype.kind == "c":
        raise unsupported("holds complex numbers", "save their magnitude")
    is_odd_jpeg = page.compression == _OLD_JPEG or (
        page.compression in _JPEG and page.shaped[0] > 1
    )
    if not is_known or page.compression not in TIFF.DECOMPRESSORS or is_odd_jpeg:
        return _through_libtiff(series), None
    values, axes, order = _in_our_order(series, is_rgb)
    picture = _with_levels(values, axes, page)
    colours = 4 if page.photometric == PHOTOMETRIC.SEPARATED else 3 if is_rgb else 1
    if page.samplesperpixel < colours:
        is_rgb, colours = False, 1
    extras = _extra_samples(page, colours)
    alpha_at = next((colours + i for i, kind in enumerate(extras) if kind in _ALPHA), None)
    is_premultiplied = alpha_at is not None and extras[alpha_at - colours] == _ALPHA[0]
    if alpha_at is not None:
        data, alpha = np.delete(picture.data, alpha_at, -1), picture.data[..., alpha_at]
        data = colour.unmultiplied(data, alpha) if is_premultiplied else data
        if data.shape[-1] == 1:
            data, axes = data[..., 0], axes[:-1]
        picture = replace(picture, data=data, axes=axes, alpha=alpha)
    if page.photometric == PHOTOMETRIC.SEPARATED:
        return _from_inks(picture, page), None
    colormap = page.colormap if "ColorMap" in page.tags else None
    is_tint = is_measurement and colormap is not None and _is_smooth(colormap)
    if page.photometric == PHOTOMETRIC.PALETTE and colormap is not None and not is_tint:
        indices = values[..., 0] if page.samplesperpixel > 1 else values
        palette = (colormap.T >> 8 * (colormap.max() > 255)).astype(np.uint8)
        data, axes = palette[indices.astype(np.intp)], axes.removesuffix("S") + "S"
        return replace(picture, data=data, axes=axes, levels=Levels()), None
    bits = page.bitspersample if picture.levels.white else None
    planarconfig = (2 if page.planarconfig == 2 else 1) if page.samplesperpixel > 1 else None
    tint = colormap if is_tint else None
    return picture, Samples(
        order, is_rgb, planarconfig, extras, alpha_at, is_premultiplied, bits, tint
    )


def _in_our_order(series: Any, is_rgb: bool) -> tuple[Array, str, tuple[int, ...]]:
    page, values, axes = series.keyframe, series.asarray(), series.axes
    if values.ndim != len(axes) or axes.count("Y") != 1 or axes.count("X") != 1:
        values = values.reshape(-1, *page.shape) if values.size > page.size else values
        values = values if values.size > page.size else values.reshape(page.shape)
        axes = page.axes.rjust(values.ndim, "Q")
    has_alpha = any(kind in _ALPHA for kind in page.extrasamples)
    if (
        page.samplesperpixel > 1
        and "S" not in axes
        and (page.photometric not in _GREY or has_alpha)
    ):
        # tifffile lets a writer give the samples of a pixel any name, such as C.
        places = [i for i, n in enumerate(values.shape) if n == page.samplesperpixel]
        at = [i for i in places if axes[i] not in "YX"][-1]
        axes = axes[:at] + "S" + axes[at + 1 :]
    order = tuple(sorted(range(len(axes)), key=lambda i: "YXS".find(axes[i])))
    return values.transpose(order), "".join(axes[i] for i in order), order


def _with_levels(values: Array, axes: str, page: Any) -> Picture:
    """Fewer than 8 bits become 8, to make room for the result. Most others keep their units."""
    bits, white, blank = page.bitspersample, None, None
    # tifffile scales samples of unequal depths, such as 5-6-5, by itself.
    if values.dtype.kind in "bu" and isinstance(bits, int) and bits < 8:
        values = rescaled(values, 2**bits - 1, np.uint8)
    elif values.dtype.kind == "u" and isinstance(bits, int) and bits < 8 * values.dtype.itemsize:
        white = 2.0**bits - 1
        if bits == 24:
            # No way of writing 24 bits is read alike by all programs.
            values = rescaled(_in_true_byte_order(values, axes.index("X")), white, np.uint32)
            white = None
    if "GDAL_NODATA" in page.tags and values.dtype == page.dtype:
        blank = page.nodata
    levels = Levels(
        white,
        blank,
        is_white_at_zero=page.photometric == PHOTOMETRIC.MINISWHITE and 262 in page.tags,
        is_linear=values.dtype.kind != "u",
    )
    return Picture(values, axes, levels=levels)


def _in_true_byte_order(values: Array, across: int) -> Array:
    """libtiff and tifffile disagree on the order of a 24-bit sample's bytes, so files have both.

    In the wrong order a picture is noise.
    """
    swapped = values.byteswap()
    # From a big-endian file, tifffile returns the three bytes reversed and shifted.
    readings = (values, swapped >> 8) if values.max() < 2**24 else (swapped, values >> 8)
    return min(readings, key=lambda v: np.abs(np.diff(v.astype(np.int32), axis=across)).sum())


def _extra_samples(page: Any, colours: int) -> tuple[int, ...]:
    count = page.samplesperpixel - colours
    if len(page.extrasamples) == count:
        # A kind that the standard does not list, such as 999, is an unspecified one.
        return tuple(int(kind) * (kind in _ALPHA) for kind in page.extrasamples)
    # Viewers take an undeclared fourth sample of RGB for alpha.
    return (int(_ALPHA[1]),) if (colours, count) == (3, 1) else (0,) * count


def _is_smooth(colormap: Array) -> bool:
    return bool(np.abs(np.diff(colormap.astype(float))).mean() < 0.03 * max(colormap.max(), 1))


def _from_inks(picture: Picture, page: Any) -> Picture:
    if picture.colours < 4 or page.tags.valueof(_INK_SET, _CMYK) != _CMYK:
        raise unsupported("is separated into inks other than CMYK", "convert it to RGB")
    inks = rescaled(picture.planes()[..., :4], picture.white, np.uint8)
    images = (Image.frombytes("CMYK", picture.sides[::-1], plane.tobytes()) for plane in inks)
    rgb = np.stack([np.asarray(colour.cmyk_to_rgb(image, page.iccprofile)) for image in images])
    data = rgb.reshape(*picture.data.shape[:-1], 3)
    alpha = None if picture.alpha is None else rescaled(picture.alpha, picture.white, np.uint8)
    return Picture(data, picture.axes, alpha=alpha, left_behind=(colour.INKS,))


def _through_libtiff(series: Any) -> Picture:
    """Pillow's libtiff knows Lab, subsampled YCbCr, and old kinds of compression."""
    page, planes = series.keyframe, []
    names = [getattr(code, "name", code) for code in (page.photometric, page.compression)]
    with open(page.parent.filehandle.path, "rb") as file:  # noqa: PTH123
        try:
            image = TiffImagePlugin.TiffImageFile(file)
            for one in series.pages:
                image.seek(one.index)
                # Left in, the orientation would be applied here and again by the caller.
                image.getexif().pop(274, None)
                mode = "L" if image.mode in ("1", "L") else "RGB"
                planes.append(np.atleast_3d(np.asarray(image.convert(mode))))
        except (SyntaxError, OSError, KeyError, ValueError):
            what = f"has the colour space {names[0]} and the compression {names[1]}"
            raise unsupported(what, "save it as an RGB TIFF") from None
    is_converted = page.photometric not in (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    left_behind = (f"{names[0]} colour space (it became RGB)",) * is_converted
    samples = np.stack(planes) if len(planes) > 1 else planes[0]
    return from_samples(samples, "I" * (len(planes) > 1), left_behind=left_behind)
