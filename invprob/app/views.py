"""Pictures of any kind, and kernels, as PNG files that a browser can show."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from invprob.io.colour import declares_linear_light
from invprob.io.formats import Metadata
from invprob.io.picture import Array, Picture, depth_axis, rescaled
from invprob.io.position import has_position
from invprob.io.stretch import Stretch
from invprob.sensor.light import SRGB, STORED

_AXES = {"Z": "slice", "C": "channel", "T": "frame", "E": "wavelength"}
# The grey of the lines between the kernels of a field.
_GRID = 0.25


def is_bottom_up(picture: Picture) -> bool:
    """Astronomers draw a FITS image with its first row at the bottom."""
    return picture.header is not None


def described(picture: Picture) -> dict[str, Any]:
    """What the page must know to show a picture, and the task that suits it best."""
    depth, (height, width) = depth_axis(picture), picture.sides
    has_depth = depth is not None and picture.data.shape[depth] > 1
    axes = [
        (_AXES.get(letter, "slice" if index == depth else "page"), length)
        for index, (letter, length) in enumerate(
            zip(picture.axes, picture.stack_shape, strict=False)
        )
    ]
    is_counts = not _is_photograph(picture) and (picture.colours != 3 or is_bottom_up(picture))
    return {
        "width": width,
        "height": height,
        "caption": "" if _is_photograph(picture) else "Contrast is stretched for viewing only.",
        "axes": [axis for axis in axes if axis[1] > 1],
        "hasDepth": has_depth,
        "hasPosition": has_position(picture),
        "isCalibrated": all(picture.units.get(axis) == "um" for axis in "ZYX"[not has_depth :]),
        "tasks": [
            *("deblur", "denoise", "upscale", "inpaint", "deconvolve"),
            *["merge"] * (len(picture.planes()) > 1),
            *["reconstruct"] * (picture.colours == 1 and (is_counts or has_depth)),
        ],
        "task": "deconvolve" if has_depth or is_counts else "deblur",
    }


def save_view(picture: Picture, name: str, original: Picture, same_scale: bool = True) -> None:
    """Show `picture` as `original` is shown. A deconvolved peak needs a scale of its own.

    The view is the brightest value through the depth of the first stack. If there are more planes,
    all are kept beside it for `plane_of`.
    """
    depth, shape = depth_axis(picture), picture.stack_shape
    planes = None
    for place in np.ndindex(*(1 if axis == depth else n for axis, n in enumerate(shape))):
        stack = tuple(slice(None) if axis == depth else at for axis, at in enumerate(place))
        scaled = _scaling(picture, original, stack, same_scale)
        if not any(place):
            overview = _samples(picture, scaled(_projection(picture, stack)), place)
            is_as_stored = _is_photograph(original) and not _is_linear(picture)
            profile = picture.metadata.get(Metadata.PROFILE) if is_as_stored else None
            Image.fromarray(overview).save(name, compress_level=1, icc_profile=profile)
            if len(picture.planes()) == 1:
                return
            file = Path(name).with_suffix(".npy")
            planes = np.lib.format.open_memmap(file, "w+", np.uint8, (*shape, *overview.shape))
        assert planes is not None
        for level in range(1 if depth is None else shape[depth]):
            at = tuple(level if axis == depth else n for axis, n in enumerate(place))
            planes[at] = _samples(picture, scaled(_values(picture, at)), at)


def plane_of(view: Path, index: int) -> io.BytesIO | None:
    """One plane of what `save_view` kept, counted through all axes; None if there is no such."""
    if view.suffix != ".png" or not view.with_suffix(".npy").is_file():
        return None
    with Image.open(view) as overview:
        shape = overview.height, overview.width, len(overview.getbands())
    planes = np.load(view.with_suffix(".npy"), mmap_mode="r").reshape(-1, *shape)
    if not 0 <= index < len(planes):
        return None
    plane = planes[index, ..., 0] if shape[2] == 1 else planes[index]
    Image.fromarray(np.array(plane)).save(file := io.BytesIO(), "PNG", compress_level=1)
    file.seek(0)
    return file


def save_kernels(kernels: Array, name: str) -> None:
    """Kernels (rows, columns, h, w) in their grid, each bright enough to show its faint parts."""
    shown = np.sqrt(kernels.clip(0) / kernels.max((2, 3), keepdims=True))
    shown = np.pad(shown, ((0, 0), (0, 0), (0, 1), (0, 1)), constant_values=_GRID)
    mosaic = np.block([list(row) for row in shown])[:-1, :-1]
    Image.fromarray(rescaled(mosaic, 1, np.uint8)).save(name)


def _scaling(
    picture: Picture, original: Picture, stack: tuple[Any, ...], same_scale: bool
) -> Callable[[Array], Array]:
    """From the values of `picture` to [0, 1]."""
    if not _is_photograph(original) or not (same_scale or original.colours == 3):
        return Stretch.suiting(_projection(original if same_scale else picture, stack))
    white = (picture if picture.data.dtype.kind == "u" else original).white
    light = SRGB if _is_linear(picture) else STORED
    return lambda values: light.to_stored(values / white)


def _samples(picture: Picture, values: Array, at: tuple[int, ...]) -> Array:
    samples = rescaled(1 - values if picture.levels.is_white_at_zero else values, 1, np.uint8)
    if picture.alpha is not None:
        samples = np.dstack([samples, rescaled(picture.alpha[at], picture.opaque, np.uint8)])
    return samples[::-1] if is_bottom_up(picture) else samples


def _is_linear(picture: Picture) -> bool:
    return picture.levels.is_from_sensor or declares_linear_light(picture)


def _is_photograph(picture: Picture) -> bool:
    """Whether its values are meant for the eye, as those of a measurement are not."""
    if picture.data.dtype.kind != "u" or is_bottom_up(picture):
        return False
    if picture.data.itemsize == 1:
        return "Z" not in picture.axes
    # Twelve bits that are stored in sixteen would look black.
    return picture.colours == 3 and bool(
        _is_linear(picture) or picture.data.max() > picture.white / 8
    )


def _projection(picture: Picture, stack: tuple[Any, ...]) -> Array:
    values = _values(picture, stack)
    return values if depth_axis(picture) is None else np.fmax.reduce(values)


def _values(picture: Picture, at: tuple[Any, ...]) -> Array:
    """Floats in grey or RGB, with NaN where a value is missing."""
    values = picture.data[at]
    if picture.levels.blank is not None:
        values = np.where(values == picture.levels.blank, np.nan, values)
    if picture.axes.endswith("S") and picture.colours != 3:
        values = values[..., 0]
    return np.array(values, np.float32)
