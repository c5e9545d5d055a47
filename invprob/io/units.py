"""Units of spacing, in the spellings that programs write."""

import math
import re
from collections.abc import Mapping
from typing import Any

from invprob.io.picture import Picture

MICRONS_PER_INCH = 25400.0

_SIZES = {
    "um": {
        "km|kilomet(er|re)": 1e9,
        "m|met(er|re)": 1e6,
        "cm|centimet(er|re)": 1e4,
        "mm|millimet(er|re)": 1e3,
        "um|micron|micromet(er|re)": 1.0,
        "nm|nanomet(er|re)": 1e-3,
        "å|a|angstrom|ångström": 1e-4,
        "pm|picomet(er|re)": 1e-6,
        "in|inch|inche": MICRONS_PER_INCH,
    },
    "s": {
        "h|hr|hour": 3600.0,
        "min|minute": 60.0,
        "s|sec|second": 1.0,
        "ms|msec|millisecond": 1e-3,
        "us|usec|microsecond": 1e-6,
        "ns|nsec|nanosecond": 1e-9,
    },
    "arcsec": {"deg|degree": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3},
}


def standard(spelling: str) -> tuple[float, str]:
    """A unit as a multiple of "um", "s" or "arcsec"; or as itself, if it is none of these."""
    # ImageJ writes what is not ASCII as Java does: \u00B5m.
    word = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), spelling).strip()
    plain = re.sub("[µμ]", "u", word.lower())
    for plural in ("", "s"):
        for unit, sizes in _SIZES.items():
            for pattern, size in sizes.items():
                if re.fullmatch(f"({pattern}){plural}", plain):
                    return size, unit
    return 1.0, word


def calibration(steps: Mapping[str, tuple[Any, str]]) -> dict[str, Any]:
    """A picture's `spacing` and `units`, from each axis's (distance, unit). Nonsense is skipped."""
    spacing, units = {}, {}
    for axis, (distance, spelling) in steps.items():
        try:
            step = abs(float(distance))
        except (TypeError, ValueError):
            continue
        if 0 < step < math.inf:
            size, units[axis] = standard(spelling)
            spacing[axis] = step * size
    return {"spacing": spacing, "units": units}


def per_unit(resolution: tuple[float, float], unit: str) -> dict[str, tuple[Any, str]]:
    """The steps of a resolution. Without a unit, it can only say that pixels are not square."""
    across, down = resolution
    if not (across > 0 and down > 0) or (across == down and not unit):
        return {}
    return {"Y": (1 / down, unit), "X": (1 / across, unit)}


def dots_per_inch(picture: Picture) -> tuple[float, float] | None:
    """Across and down."""
    if picture.units.get("X") == picture.units.get("Y") == "um":
        return MICRONS_PER_INCH / picture.spacing["X"], MICRONS_PER_INCH / picture.spacing["Y"]
    return None
