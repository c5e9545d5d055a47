"""Which frames and columns of a scan can be trusted, and how bright its beam was.

A view or a column that is left out here is a sample of infinite variance: no slice depends on it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from invprob.io.checks import listed
from invprob.support.errors import InputError
from invprob.tomography.scans import Scan
from invprob.tomography.sinograms import UNLIT, Beam, ends, line_integrals, rows_of, typical
from invprob.tomography.stacks import Stack, Values

# Air is sought in this share of the columns at each end. It varies by less than the second share
# of what the object adds, along the detector and from view to view.
_AIR_WIDTH, _AIR_VARIATION = 0.04, 0.03
# Flat fields are scaled if the air's line integral is more than this.
_LEAST_AIR = 0.03


@dataclass(frozen=True)
class Screened:
    """A scan without what cannot be trusted. `views` and `columns` are those that it kept."""

    scan: Scan
    beam: Beam
    views: Values
    columns: slice


def screened(scan: Scan, rows: slice, takes_log: bool | None) -> Screened:
    """Judged from these `rows`. What was done is added to the scan's notes."""
    recorded, notes = rows_of(scan.projections, rows), list(scan.notes)
    if not np.isfinite(recorded).any():
        raise InputError("holds only NaN or infinite values")
    recorded = np.nan_to_num(recorded, posinf=0, neginf=0)
    views, columns = np.flatnonzero(np.ptp(recorded, (0, 2))), slice(0, recorded.shape[2])
    if len(views) < 2:
        raise InputError("its projections are blank; check the flat fields, or pass --part")
    darks, dark = _true_darks(scan.darks, rows, recorded[:, views], notes)
    flats, light, level = scan.flats, recorded[:, views] - dark, None
    lit = np.quantile(light, 0.9, 1, keepdims=True)
    if flats is not None:
        frames = rows_of(flats, rows) - dark
        if not (levels := _levels(frames)).max() > 0:
            raise InputError("its flat fields are no brighter than its darks; check --flats")
        kept = np.flatnonzero(levels > levels.max() / 2)
        flats, lit = flats.frames(kept), typical(frames[:, kept])
    is_light = flats is not None or (
        takes_log is not False and (takes_log or scan.darks is not None or _is_light(light, lit))
    )
    if is_light:
        columns, levels = _lit_columns(lit), _levels(light)
        views = views[(levels > UNLIT * np.quantile(levels, 0.75)) | (takes_log is False)]
        # With no flat field, the level beside the object stands in for one.
        level = max(_end_levels(light[..., columns])) if flats is None else float(_levels(lit)[0])
    if is_light and flats is None:
        notes.append(
            f"it was taken to hold intensities, with an open beam of {level:.4g}; pass --flats for "
            "better, or --no-log if it holds line integrals"
        )
    if lost := sorted(set(range(recorded.shape[1])) - set(views)):
        notes.append(f"these views are blank or had no beam, and were left out: {listed(lost)}")
    if (width := columns.stop - columns.start) < recorded.shape[2]:
        notes.append(f"the beam reaches only the {width} columns from {columns.start}")
    flats, darks = (stack and stack.columns(columns) for stack in (flats, darks))
    projections = scan.projections.frames(views).columns(columns)
    scan = replace(scan, projections=projections, flats=flats, darks=darks)
    beam = Beam(level, takes_log is not False)
    if flats is not None and beam.takes_log:
        beam = _matched_to_air(beam, line_integrals(scan, rows, beam), notes)
    return Screened(replace(scan, notes=tuple(notes)), beam, views, columns)


def _levels(frames: Values) -> Values:
    """The bright part of each frame, which neither the object nor a stray hit sets."""
    found: Values = np.nanquantile(frames, 0.95, (0, 2))
    return found


def _true_darks(
    darks: Stack | None, rows: slice, recorded: Values, notes: list[str]
) -> tuple[Stack | None, Values | float]:
    """Without the frames in which the shutter was open; and their typical value."""
    if darks is None:
        return None, 0.0
    levels = _levels(frames := rows_of(darks, rows))
    bright = np.median(_levels(recorded))
    kept = np.flatnonzero(levels <= levels.min() + UNLIT * abs(bright - levels.min()))
    dark = typical(frames[:, kept])
    # Noise takes a view only a little below a true dark field, beside what the beam adds.
    low, high = np.quantile(recorded - dark, [0.1, 0.95])
    if -low > high / 2:
        notes.append("its dark fields are brighter than its views, and were left out; pass --darks")
        return None, 0.0
    return darks.frames(kept), dark


def _lit_columns(lit: Values) -> slice:
    profile = np.nan_to_num(lit).max((0, 1))
    found = np.flatnonzero(profile > UNLIT * np.quantile(profile, 0.9))
    return slice(int(found[0]), int(found[-1]) + 1) if len(found) > 1 else slice(0, len(profile))


def _end_levels(sinograms: Values) -> list[float]:
    return [float(np.median(end)) for end in ends(sinograms)]


def _is_light(recorded: Values, lit: Values) -> bool:
    """Whether these are intensities, which an object lowers, and not line integrals.

    The shadows of slits look like the air around line integrals, but have level air between them.
    """
    inner = recorded[..., _lit_columns(lit)]
    if inner.shape != recorded.shape and _air(-inner) is None:
        inner = recorded
    return bool(np.quantile(inner, 0.01) >= 0 and sum(_end_levels(inner)) > 2 * inner.mean())


def _air(sinograms: Values) -> float | None:
    """The value at an end of the detector that no part of the object reaches, if there is one."""
    views, count = sinograms.mean(0), max(math.ceil(_AIR_WIDTH * sinograms.shape[2]), 2)
    top, found = np.quantile(views, 0.95), []
    for end in views[:, :count], views[:, -count:]:
        runs = [np.median(run) for run in np.array_split(end, min(8, len(end)))]
        halves = [np.median(half) for half in np.array_split(end, 2, 1)]
        level = float(np.median(end))
        if max(np.ptp(runs), 4 * np.ptp(halves)) < _AIR_VARIATION * (top - level):
            found.append(level)
    return min(found, default=None)


def _matched_to_air(beam: Beam, sinograms: Values, notes: list[str]) -> Beam:
    """Air passes all of the beam, whatever the exposure of the flat fields was."""
    air = _air(sinograms[np.ptp(sinograms, (1, 2)) > 0])
    # An object can only take light away, so ends brighter than the flats are air in any case.
    air = min(*_end_levels(sinograms), 0) if air is None else air
    if abs(air) < _LEAST_AIR:
        return beam
    notes.append(f"its flat fields were multiplied by {math.exp(-air):.3g}, to match the air")
    return replace(beam, exposure=math.exp(-air))
