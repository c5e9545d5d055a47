"""Giving a picture new values, perhaps on a finer or coarser grid."""

from dataclasses import replace

import numpy as np

from invprob.io.picture import Array, Grid, Picture


def resampled(picture: Picture, data: Array, grid: Grid) -> Picture:
    """`picture` with other data of the same axes. Its alpha and spacing follow the grid."""
    result = replace(picture, data=data, grid=grid)
    factors = dict(zip("YX", grid.factors, strict=True))
    spacing = {axis: step / factors.get(axis, 1) for axis, step in picture.spacing.items()}
    alpha = picture.alpha
    if alpha is not None and (grid != Grid() or result.sides != picture.sides):
        from scipy.ndimage import affine_transform

        steps = 1 / np.array(grid.factors)
        planes = [
            affine_transform(
                plane.astype(np.float64),
                steps,
                -steps * grid.first_at,
                result.sides,
                order=1,
                mode="nearest",
            )
            for plane in alpha.reshape(-1, *picture.sides)
        ]
        values = np.reshape(planes, (*picture.stack_shape, *result.sides))
        alpha = (values if alpha.dtype.kind == "f" else np.rint(values)).astype(alpha.dtype)
    return replace(result, alpha=alpha, spacing=spacing)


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
