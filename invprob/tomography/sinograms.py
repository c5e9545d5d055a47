"""From what a detector recorded to line integrals. Sinograms are (rows, angles, columns)."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter

from invprob.tomography.scans import Scan
from invprob.tomography.stacks import Stack, Values

# No ray is taken to pass less light than this.
_LEAST_TRANSMISSION = 1e-5
# A cell is dead if its flat field is below this share of its neighbours'.
_DEAD = 0.1
# The share of the columns, at each end, that shows what lies beside the object.
_EDGE = 0.02
# Stripes are sought in the means of this many runs of views, and up to half this width.
_RUNS, _STRIPE_WINDOW = 16, 11
# An object reaches beyond the detector if an end of it holds this share of the largest value.
_TRUNCATED = 0.15
# The sinogram is then continued by this share of its width.
_EXTENSION = 0.25


def rows_of(stack: Stack, rows: slice) -> Values:
    return np.array(
        stack.read((slice(None), rows, slice(None))).swapaxes(0, 1), np.float32, order="C"
    )


def _ends(sinograms: Values) -> tuple[Values, Values]:
    count = math.ceil(_EDGE * sinograms.shape[-1])
    return sinograms[..., :count], sinograms[..., -count:]


def open_beam(recorded: Values) -> float:
    """With no flat field, the level beside the object stands in for one."""
    return max(float(np.nanmedian(end)) for end in _ends(recorded))


def is_light(recorded: Values) -> bool:
    """Whether these are intensities, which an object lowers, and not line integrals."""
    ends = min(float(np.nanmedian(end)) for end in _ends(recorded))
    low, mean = np.nanquantile(recorded, 0.01), np.nanmean(recorded[np.isfinite(recorded)])
    return bool(low >= 0 and ends + open_beam(recorded) > 2 * mean)


def line_integrals(scan: Scan, rows: slice, beam: float | None) -> Values:
    """−log((I − dark) / (flat − dark)). `beam` stands in for the flat; without either, I itself.

    Dead cells and values that are not finite are interpolated along the detector.
    """
    values = rows_of(scan.projections, rows)
    dark, flat = (
        None if field is None else _typical(rows_of(field, rows))
        for field in (scan.darks, scan.flats)
    )
    if flat is not None or beam is not None:
        dark = np.zeros(1, np.float32) if dark is None else dark
        lit = (np.full_like(values[:, :1], beam) if flat is None else flat) - dark
        usual = median_filter(np.nan_to_num(lit), (1, 1, _STRIPE_WINDOW), mode="mirror")
        lit = np.where(lit > np.maximum(_DEAD * usual, 0), lit, np.nan)
        values -= dark
        values /= lit
        values = _without_starved_rays(values)
        np.negative(np.log(values, out=values), out=values)
    return _filled(values)


def _typical(frames: Values) -> Values:
    """The mean of the middle half of the frames, which a stray bright pixel does not move."""
    quarter = (frames.shape[1] + 1) // 4
    middle: Values = np.sort(frames, 1)[:, quarter : frames.shape[1] - quarter].mean(1)
    return middle[:, None]


def _without_starved_rays(transmission: Values) -> Values:
    """A ray that counted nothing is missing. Its neighbours say more of it than a floor would."""
    return np.where(transmission > _LEAST_TRANSMISSION, transmission, np.nan)


def _filled(values: Values) -> Values:
    lines, columns = values.reshape(-1, values.shape[-1]), np.arange(values.shape[-1])
    for index in np.flatnonzero(~np.isfinite(lines).all(1)):
        known = np.isfinite(line := lines[index])
        line[:] = np.interp(columns, columns[known], line[known]) if known.any() else 0
    return lines.reshape(values.shape)


def stripes(sinograms: Values, centre: float | None) -> Values:
    """Each cell's own error, the same in every view, which becomes a ring: (rows, 1, columns).

    It is the median over the views of what stands out from the neighbouring cells. A real ring
    about the axis does that too, but on both sides of the `centre`, and so is left.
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
        opposite = np.rint(2 * centre - columns).astype(int)
        above, below = (maximum_filter1d(sign * found, 3) for sign in (1, -1))
        at = ..., opposite.clip(0, columns[-1])
        mirrored = np.where(found > 0, above[at], below[at])
        has_twin = (opposite >= 0) & (opposite <= columns[-1]) & (abs(opposite - columns) > 4)
        is_large = size > 3 * np.quantile(size, 0.75, -1, keepdims=True)
        found[has_twin & is_large & (mirrored > size / 2)] = 0
    return found


def extensions(sinograms: Values) -> tuple[int, int]:
    """How many cells to add at each end, where the object reaches beyond the detector."""
    largest, width = np.quantile(sinograms, 0.99), math.ceil(_EXTENSION * sinograms.shape[-1])
    before, after = (np.quantile(end, 0.9) > _TRUNCATED * largest for end in _ends(sinograms))
    return width * bool(before), width * bool(after)


def extended(sinograms: Values, before: int, after: int) -> Values:
    """Each end falls smoothly to zero. A step there would leave a bright rim."""
    if not before and not after:
        return sinograms
    wide = np.pad(sinograms, [(0, 0), (0, 0), (before, after)], "edge")
    wide[..., :before] *= np.sin(np.linspace(0, np.pi / 2, before, endpoint=False)) ** 2
    wide[..., wide.shape[-1] - after :] *= np.cos(np.linspace(0, np.pi / 2, after + 1)[1:]) ** 2
    return wide
