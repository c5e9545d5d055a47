"""From a picture of stars or a stack of beads to its PSF, or a field of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from invprob.blind.psf.spots import (
    FWHM_PER_DEVIATION,
    Floats,
    Spot,
    box_around,
    find_spots,
    robust_deviation,
)
from invprob.blind.psf.stacking import Cutout, averaged, cut_out, misfit
from invprob.blind.psf.widths import LEAST_FOR_A_FIELD, Widths
from invprob.operators.field import KernelField, cell_centres
from invprob.support.arrays import plain_array
from invprob.support.checks import check_count, sides
from invprob.support.errors import InputError
from invprob.support.tensors import Array

Grid: TypeAlias = Sequence[int] | Literal["auto"] | None

# Fewer spots cannot show that they are alike, as points are and objects are not.
_LEAST_SPOTS = 3
# The brightest that are used at all, for one PSF, and for each PSF of a field.
_MOST_SPOTS, _MOST_FOR_ONE, _MOST_FOR_EACH = 400, 60, 10
# In deviations of the spot: its core, and the PSF's radius, which is 3 FWHM.
_CORE, _RADIUS = 2.5, 3 * FWHM_PER_DEVIATION
# A spot must be this many times as high as the noise, and as any neighbour whose core touches it.
_LEAST_HEIGHT, _LEAST_LEAD = 10, 20
_MOST_MISFIT = 0.15
# An automatic grid has cells over which the width changes by at most this share.
_MOST_CHANGE, _MOST_CELLS = 0.07, 16


@dataclass(frozen=True)
class MeasuredPsf:
    """`spots` were used, and the full width at half maximum in the plane spans `fwhm`."""

    psf: Tensor | KernelField
    spots: int
    fwhm: tuple[float, float]


def estimate_psf(data: Array, grid: Grid = None, mask: Array | None = None) -> Tensor | KernelField:
    """Measure the point spread function (PSF) from the stars or beads in the data.

    It averages the spots that are bright, isolated, not saturated and alike. Those that are wider
    than their neighbours, such as galaxies or clumps of beads, are left out.

    Args:
        data: A picture (H, W) or a stack (D, H, W), in any units that are linear in the light.
        grid: The (rows, columns) of a field, for a PSF that varies across the frame. "auto" chooses
            a grid if the width varies by more than 7%, and otherwise one PSF, as the default does.
        mask: True where a value is known. NaN and masked values are left out too.

    Returns:
        A float64 tensor with the axes of `data` and a sum of 1, or a `KernelField` of them. Either
        is a `psf` for `deconvolve`.

    Raises:
        InputError: If there are fewer than 3 such spots, or 12 for a field.

    Example:
        >>> import invprob as ip, numpy as np
        >>> star = 20_000 * np.pad(ip.kernels.gaussian(1.5, size=15), 12)
        >>> sky = np.random.default_rng(0).poisson(np.tile(star, (3, 3)) + 50)
        >>> round(float(ip.estimate_psf(sky).max()), 2)  # 1 / (2π·1.5²)
        0.07

    References:
        Bernstein and Jarvis, "Shapes and Shears, Stars and Smears: Optimal Measurements for Weak
        Lensing", Astronomical Journal 123, 2002.
    """
    return measure_psf(data, grid, mask).psf


def measure_psf(data: Array, grid: Grid = None, mask: Array | None = None) -> MeasuredPsf:
    cells = None if grid is None or (isinstance(grid, str) and grid == "auto") else _checked(grid)
    values, known = _values_and_known(data, mask)
    noise = robust_deviation(np.diff(values)) / math.sqrt(2)
    spots, least = find_spots(values), LEAST_FOR_A_FIELD if cells else _LEAST_SPOTS
    usable = _usable(spots, values, known, noise)
    _require(usable, least)
    errors = [noise / spot.height / math.sqrt(spot.deviations.prod()) for spot in usable]
    measured = np.array([spot.width for spot in usable])
    widths = Widths(_places(usable, values.shape), measured, np.array(errors))
    points = [spot for spot, is_point in zip(usable, widths.is_point, strict=True) if is_point]
    _require(points, least)

    def radii(width: float) -> list[int]:
        deviations = np.median([spot.deviations for spot in points], 0)
        deviations[-2:] *= width / math.sqrt(deviations[-2:].prod())
        pairs = zip(deviations, values.shape, strict=True)
        return [min(math.ceil(_RADIUS * deviation), (side - 1) // 2) for deviation, side in pairs]

    stars = [cut_out(values, known, noise, s, np.array(radii(s.width)), spots) for s in points]
    usual = float(np.median([spot.width for spot in points]))
    stars = _alike(stars, radii(usual), usual)
    _require(stars, least)
    if grid is not None and cells is None and len(stars) >= LEAST_FOR_A_FIELD:
        cells = _grid_for(widths)
    if cells is None:
        psf = _stacked(stars[:_MOST_FOR_ONE], radii(usual), usual)
        return MeasuredPsf(torch.from_numpy(psf), len(stars), (FWHM_PER_DEVIATION * usual,) * 2)

    wanted, frame = widths(_nodes(cells)), np.array(values.shape[-2:])
    tree = KDTree([star.spot.centre[-2:] for star in stars])
    _, nearest = tree.query(_nodes(cells) * frame, _MOST_FOR_EACH)
    kernels, largest = [], radii(wanted.max())
    for near, width in zip(nearest, wanted, strict=True):
        psf = _stacked([stars[index] for index in near], radii(width), width)
        kernels.append(np.pad(psf, np.subtract(largest, radii(width))[:, None]))
    field = KernelField(np.reshape(kernels, (*cells, *kernels[0].shape)))
    low, high = (FWHM_PER_DEVIATION * float(end(wanted)) for end in (np.min, np.max))
    return MeasuredPsf(field, len(stars), (low, high))


def _checked(grid: Grid) -> tuple[int, int]:
    if not isinstance(grid, tuple | list) or len(grid) != 2:
        raise InputError(f'grid must be (rows, columns) or "auto", not {grid!r}')
    return check_count(grid[0], "the grid's rows"), check_count(grid[1], "the grid's columns")


def _values_and_known(data: Array, mask: Array | None) -> tuple[Floats, Floats]:
    """Unknown values are filled with the median."""
    given: list[Any] = [a.detach().cpu() if isinstance(a, Tensor) else a for a in (data, mask)]
    given = [a.numpy() if isinstance(a, Tensor) else a for a in given]
    values = plain_array(np.ma.getdata(given[0]), "the data")
    while values.ndim > 2 and len(values) == 1:
        values = values[0]
    if values.dtype.kind not in "iuf" or values.ndim not in (2, 3) or min(values.shape) < 5:
        raise InputError(
            f"the data are {values.dtype} of shape {values.shape}; give one channel of real "
            "numbers, as (H, W) or (D, H, W), with at least 5 samples along each axis"
        )
    known = np.isfinite(values) & ~np.ma.getmaskarray(given[0]).reshape(values.shape)
    if mask is not None:
        kept = plain_array(given[1], "the mask") != 0
        try:
            known &= kept
        except ValueError:
            found = f"the mask is {sides(kept.shape)} and the data {sides(values.shape)}"
            raise InputError(f"{found}; they must match") from None
    if not known.any():
        raise InputError("the data are all NaN, infinite or masked")
    values = values.astype(np.float64)
    return np.where(known, values, np.median(values[known])), known


def _usable(spots: list[Spot], values: Floats, known: Floats, noise: float) -> list[Spot]:
    """Those whose core is bright, whole, unsaturated and on its own."""
    centres, deviations = (
        np.array([s.centre for s in spots]),
        np.array([s.deviations for s in spots]),
    )
    heights, ceiling, usable = np.array([spot.height for spot in spots]), values.max(), []
    is_clipped = np.count_nonzero(values == ceiling) > 1
    for spot in spots:
        core = _CORE * spot.deviations
        box = box_around(spot.centre, core, values.shape)
        is_whole = (spot.centre >= core).all() and (spot.centre + core < values.shape).all()
        gaps = np.linalg.norm((centres - spot.centre) / (deviations + spot.deviations), axis=1)
        rivals = np.count_nonzero((gaps < _CORE) & (_LEAST_LEAD * heights > spot.height))
        is_sound = known[box].all() and not (is_clipped and values[box].max() == ceiling)
        if is_whole and is_sound and rivals == 1 and spot.height > _LEAST_HEIGHT * noise:
            usable.append(spot)
    return usable[:_MOST_SPOTS]


def _require(spots: Sequence[object], least: int) -> None:
    if len(spots) < least:
        aim, remedy = "a PSF", "give the PSF"
        if least > _LEAST_SPOTS:
            aim, remedy = "a field", "leave out the grid, or give the PSF"
        raise InputError(
            f"too few stars or beads are bright, isolated, unsaturated and alike: {len(spots)}, "
            f"where {aim} needs {least}; {remedy}"
        )


def _places(spots: list[Spot], shape: tuple[int, ...]) -> Floats:
    return np.array([(spot.centre[-2:] + 0.5) / shape[-2:] for spot in spots])


def _nodes(cells: tuple[int, int]) -> Floats:
    return torch.cartesian_prod(*map(cell_centres, cells)).numpy()


def _stacked(stars: list[Cutout], radii: list[int], width: float) -> Floats:
    """Each star is first brought to that `width`."""
    return averaged([star.sampled(radii, width / star.spot.width) for star in stars], width)


def _alike(stars: list[Cutout], radii: list[int], width: float) -> list[Cutout]:
    """Those that look like the ones around them, which leaves out pairs, flat tops and objects."""
    core = [math.ceil(radius * _CORE / _RADIUS) for radius in radii]
    samples = [star.sampled(core, width / star.spot.width) for star in stars]
    centres = [star.spot.centre[-2:] for star in stars]
    _, nearest = KDTree(centres).query(centres, min(len(stars), _MOST_FOR_EACH))
    return [
        star
        for star, own, near in zip(stars, samples, nearest, strict=True)
        if misfit(own, averaged([samples[index] for index in near[1:]], width)) < _MOST_MISFIT
    ]


def _grid_for(widths: Widths) -> tuple[int, int] | None:
    logs = np.log(widths(_nodes((_MOST_CELLS,) * 2))).reshape(_MOST_CELLS, -1)
    if np.ptp(logs) < _MOST_CHANGE:
        return None
    slopes = (np.abs(np.diff(logs, axis=axis)).max() * _MOST_CELLS for axis in (0, 1))
    rows, columns = (min(max(math.ceil(s / _MOST_CHANGE), 2), _MOST_CELLS) for s in slopes)
    return rows, columns
