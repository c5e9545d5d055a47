"""Giving a picture new values, perhaps on a finer or coarser grid."""

import re
from dataclasses import replace

import numpy as np

from invprob.io.formats import Metadata
from invprob.io.picture import Array, Grid, Levels, Picture, depth_axis

_FOR_EACH_PIXEL = re.compile(
    r"(?i)(.*pix|adu|dn\b|counts?|ct\b|cps|e(lectrons?)?\b|ph(otons?)?\b|[mun]?jy|.*maggy|.*maggies|nmgy)"
)
_FOR_AN_AREA = re.compile(r"(?i)sr\b|beam|arc|deg")


def opacity_of(picture: Picture) -> Array | None:
    """(planes, H, W), from 0 to 1."""
    if picture.alpha is None:
        return None
    return np.asarray(
        np.nan_to_num(picture.alpha / picture.opaque).clip(0, 1).reshape(-1, *picture.sides)
    )


def resampled(picture: Picture, data: Array, grid: Grid, opacity: Array | None = None) -> Picture:
    """`picture` with other data of the same axes, and the spacing of the grid.

    Its alpha becomes `opacity`, which runs from 0 to 1, or is else interpolated.
    """
    result = replace(picture, data=data, grid=grid)
    factors = dict(zip("YX", grid.factors, strict=True))
    spacing = {axis: step / factors.get(axis, 1) for axis, step in picture.spacing.items()}
    alpha = picture.alpha
    if alpha is not None and (
        opacity is not None or grid != Grid() or result.sides != picture.sides
    ):
        if opacity is None:
            values = _interpolated(alpha, grid, result.sides)
        else:
            values = opacity.reshape(*result.stack_shape, *result.sides).clip(0, 1) * picture.opaque
        alpha = (values if alpha.dtype.kind == "f" else np.rint(values)).astype(alpha.dtype)
    return replace(result, alpha=alpha, spacing=spacing)


def recalibrated(picture: Picture, micrometres: tuple[float, ...]) -> Picture:
    """With this (z, y, x) or (y, x). ImageJ's settings go, as they hold the old one."""
    depth = depth_axis(picture)
    axes = picture.axes if depth is None else f"{picture.axes[:depth]}Z{picture.axes[depth + 1 :]}"
    given = {a: step for a, step in zip("XYZ", reversed(micrometres), strict=False) if a in axes}
    spacing, units = {**picture.spacing, **given}, {**picture.units, **dict.fromkeys(given, "um")}
    if (spacing, units) == (picture.spacing, picture.units):
        return picture
    picture = replace(picture, axes=axes, spacing=spacing, units=units)
    if Metadata.OME in picture.metadata:
        return picture
    metadata = dict(picture.metadata)
    metadata.pop(Metadata.IMAGEJ, None)
    lost = tuple(map(str, picture.metadata.keys() - metadata.keys()))
    return replace(picture, metadata=metadata, layout=None, left_behind=picture.left_behind + lost)


def with_flux_kept(picture: Picture) -> Picture:
    """If a FITS header's unit is for each pixel, finer pixels share a coarse one's light."""
    unit = "" if picture.header is None else str(picture.header.get("BUNIT", "")).strip()
    if picture.grid == Grid() or not _FOR_EACH_PIXEL.match(unit) or _FOR_AN_AREA.search(unit):
        return picture
    area = np.float32(np.prod(picture.grid.factors))
    return replace(picture, data=picture.data / area, levels=Levels(is_linear=True))


def _interpolated(planes: Array, grid: Grid, sides: tuple[int, int]) -> Array:
    from scipy.ndimage import affine_transform

    steps = 1 / np.array(grid.factors)
    fine = [
        affine_transform(plane, steps, -steps * grid.first_at, sides, order=1, mode="nearest")
        for plane in planes.reshape(-1, *planes.shape[-2:]).astype(np.float64)
    ]
    return np.reshape(fine, (*planes.shape[:-2], *sides))


def nearest(values: Array, rows: int, grid: Grid, sides: tuple[int, int]) -> Array:
    """`values`, whose axis `rows` is Y, at the nearest old pixel to each new one."""
    for axis, (factor, first, side) in enumerate(
        zip(grid.factors, grid.first_at, sides, strict=True), rows
    ):
        places = np.floor((np.arange(side) - first) / factor + 0.5).astype(np.intp)
        values = values.take(places, axis, mode="clip")
    return values


def at_file_precision(picture: Picture, data: Array) -> Array:
    """Values rounded to the file's steps and held below its white, so that it keeps its type."""
    levels = picture.levels
    if levels.step:
        steps = np.rint((data.astype(np.float64) - levels.zero) / levels.step)
        return np.asarray(steps * levels.step + levels.zero, data.dtype)
    return np.minimum(data, data.dtype.type(levels.white)) if levels.white else data
