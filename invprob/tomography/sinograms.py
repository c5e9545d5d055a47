"""From what a detector recorded to line integrals. Sinograms are (rows, angles, columns)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter

from invprob.support.statistics import robust_sigma
from invprob.tomography.scans import Scan
from invprob.tomography.stacks import Stack, Values

# No ray is taken to pass less light than this.
_LEAST_TRANSMISSION = 1e-5
# A cell is dead if its flat field is below this share of its neighbours'.
_DEAD = 0.1
# A view, a column or a row is without beam below this share of the usual level.
UNLIT = 0.03
# A stray hit stands out by so many deviations of the noise, and by this share of the range.
_HIT, _LEAST_HIT = 6, 0.02
# The share of the columns, at each end, that shows what lies beside the object.
_EDGE = 0.02
# Stripes are sought in the means of this many runs of views, and up to half this width.
_RUNS, _STRIPE_WINDOW = 16, 11
# An object reaches beyond the detector if an end of it holds this share of the largest value.
_TRUNCATED = 0.15
# The sinogram is then continued by this share of its width.
_EXTENSION = 0.25


@dataclass(frozen=True)
class Beam:
    """How a scan's values become line integrals.

    Attributes:
        level: Of the open beam, above the dark field. None if the values are line integrals.
        exposure: That of the views, over that of the flat fields.
    """

    level: float | None
    takes_log: bool = True
    exposure: float = 1.0


def rows_of(stack: Stack, rows: slice) -> Values:
    return np.array(
        stack.read((slice(None), rows, slice(None))).swapaxes(0, 1), np.float32, order="C"
    )


def ends(sinograms: Values) -> tuple[Values, Values]:
    count = math.ceil(_EDGE * sinograms.shape[-1])
    return sinograms[..., :count], sinograms[..., -count:]


def line_integrals(scan: Scan, rows: slice, beam: Beam) -> Values:
    """−log((I − dark) / (flat − dark)). The beam's level stands in for a missing flat.

    Dead cells, stray hits and values that are not finite are interpolated from their neighbours.
    """
    values = rows_of(scan.projections, rows)
    if beam.level is not None:
        dark = 0 if scan.darks is None else typical(rows_of(scan.darks, rows))
        lit = np.full_like(values[:, :1], beam.level)
        if scan.flats is not None:
            lit = typical(rows_of(scan.flats, rows)) - dark
        usual = median_filter(np.nan_to_num(lit), (1, 1, _STRIPE_WINDOW), mode="mirror")
        is_lit = (lit > _DEAD * usual) & (usual > UNLIT / 3 * beam.level)
        values -= dark
        values /= np.where(is_lit, beam.exposure * lit, np.nan)
        if beam.takes_log:
            # A ray that counted nothing is missing. Its neighbours say more than a floor would.
            values = -np.log(np.where(values > _LEAST_TRANSMISSION, values, np.nan))
    for sinogram in values:
        _fill(sinogram)
        if (hits := _stray_hits(sinogram)).any():
            sinogram[hits] = np.nan
            _fill(sinogram)
    return values


def typical(frames: Values) -> Values:
    """The mean of the middle half of the frames, which a stray bright pixel does not move."""
    quarter = (frames.shape[1] + 1) // 4
    middle: Values = np.sort(frames, 1)[:, quarter : frames.shape[1] - quarter].mean(1)
    return middle[:, None]


def _stray_hits(sinogram: Values) -> Values:
    """Where a photon that missed the object lit up to two cells, in one view alone.

    Such a value lies below those beside it and in the next views, by more than they vary.
    """
    hits, coarse = np.zeros(sinogram.shape, bool), sinogram[:: -(-len(sinogram) // 64)]
    sigma = float(robust_sigma(np.diff(coarse).ravel())) / math.sqrt(2)
    least = max(_HIT * sigma, _LEAST_HIT * np.ptp(np.quantile(coarse, [0.01, 0.99])))
    wide = np.pad(sinogram, ((2, 2), (4, 4)), "reflect")
    beside = (wide[2:-2, 2:-6] + wide[2:-2, 6:-2]) / 2
    view, cell = np.nonzero(sinogram < beside - least)
    steps = np.array([[-2], [-1], [1], [2]])
    across, along = wide[view + 2, cell + 4 + 2 * steps], wide[view + 2 + steps, cell + 4]
    depth = np.minimum(beside[view, cell], along[1:3].min(0)) - sinogram[view, cell]
    roughness = np.minimum(*(abs(n[0] - n[1]) + abs(n[3] - n[2]) for n in (across, along)))
    # A crack's dip is in the next views too, a few cells away.
    dips = np.pad(beside - sinogram, ((1, 1), (3, 3)))
    moved = np.max([dips[view + k, cell + j] for k in (0, 2) for j in range(7)], 0)
    is_alone = dips[view + 1, cell + 3] > 2 * moved
    # No object passes more than air does.
    hits[view, cell] = (is_alone & (depth > least + 2 * roughness)) | (
        sinogram[view, cell] < np.quantile(coarse, 0.01) - 4 * least
    )
    return hits


def _fill(sinogram: Values) -> None:
    """Along the detector; or from the neighbouring views, if a view has nothing."""
    for lines in (sinogram, sinogram.T) * (not np.isfinite(sinogram).all()):
        places, is_known = np.arange(lines.shape[1]), np.isfinite(lines)
        for index in np.flatnonzero(is_known.any(1) & ~is_known.all(1)):
            known = is_known[index]
            lines[index] = np.interp(places, places[known], lines[index, known])
    np.nan_to_num(sinogram, copy=False, posinf=0, neginf=0)


def stripes(sinograms: Values, centre: float | Values | None) -> Values:
    """Each cell's own error, the same in every view, which becomes a ring: (rows, 1, columns).

    It is the median over the views of what stands out from the neighbouring cells. A real ring
    about the axis does that too, but on both sides of the `centre`, and so is left. So is what
    lies on the axis, where the two sides are one. Each row may have its own centre.
    """
    parts = np.array_split(sinograms, min(_RUNS, sinograms.shape[1]), 1)
    runs = np.stack([part.mean(1) for part in parts], 1)
    # On a slope, a median filter would pass a stripe unchanged.
    plain = median_filter(runs, (1, 1, _STRIPE_WINDOW), mode="nearest")
    smooth = gaussian_filter1d(plain, _STRIPE_WINDOW / 4, mode="nearest")
    detail = runs - smooth
    detail -= median_filter(detail, (1, 1, _STRIPE_WINDOW), mode="mirror")
    found: Values = np.median(detail, 1, keepdims=True)
    # Three standard errors of the median, from a range that an edge in a few of the runs widens.
    doubt = np.ptp(np.quantile(detail, [0.1, 0.9], 1, keepdims=True), 0) * 1.5 / len(parts) ** 0.5
    # An edge that stays in one place for most of the turn stands out as well.
    bends = np.median(abs(plain - smooth), 1, keepdims=True)
    doubt = np.maximum(doubt, maximum_filter1d(bends, 5))
    found *= np.clip(1 - (doubt / np.maximum(abs(found), 1e-15)) ** 2, 0, 1)
    if centre is not None:
        size, columns = abs(found), np.arange(found.shape[-1])
        axis = np.reshape(centre, (-1, 1, 1))
        opposite = np.broadcast_to(np.rint(2 * axis - columns).astype(int), found.shape)
        above, below = (
            np.take_along_axis(maximum_filter1d(sign * found, 3), opposite.clip(0, columns[-1]), 2)
            for sign in (1, -1)
        )
        has_twin = (opposite >= 0) & (opposite <= columns[-1])
        is_large = size > 3 * np.quantile(size, 0.75, -1, keepdims=True)
        found[has_twin & is_large & (np.where(found > 0, above, below) > size / 2)] = 0
        found *= abs(columns - axis) > 2
    return found


def extensions(sinograms: Values) -> tuple[int, int]:
    """How many cells to add at each end, where the object reaches beyond the detector."""
    largest, width = np.quantile(sinograms, 0.99), math.ceil(_EXTENSION * sinograms.shape[-1])
    before, after = (np.quantile(end, 0.9) > _TRUNCATED * largest for end in ends(sinograms))
    return width * bool(before), width * bool(after)


def extended(sinograms: Values, before: int, after: int) -> Values:
    """Each end falls smoothly to zero. A step there would leave a bright rim."""
    if not before and not after:
        return sinograms
    wide = np.pad(sinograms, [(0, 0), (0, 0), (before, after)], "edge")
    wide[..., :before] *= np.sin(np.linspace(0, np.pi / 2, before, endpoint=False)) ** 2
    wide[..., wide.shape[-1] - after :] *= np.cos(np.linspace(0, np.pi / 2, after + 1)[1:]) ** 2
    return wide
