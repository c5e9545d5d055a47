"""What files say about the detector: its gain, offset and read noise, and its bad pixels."""

import math
from numbers import Real
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from invprob._errors import InputError
from invprob.io.images import read
from invprob.io.picture import Picture

# FITS keywords, the most trusted first. Where there is an EGAIN, GAIN is the camera's dial.
_KEYWORDS = {
    "gain": ("EGAIN", "CCDGAIN", "GAIN"),
    "read_noise": ("RDNOISE", "READNOIS", "RON"),
    "background": ("BIASLEV", "BLKLEVEL", "PEDESTAL", "BIAS"),
}


def from_header(picture: Picture) -> dict[str, float]:
    """Those of `deconvolve`'s arguments that a FITS header holds."""
    header, found = picture.header or {}, {}
    for name, keywords in _KEYWORDS.items():
        values = (header.get(keyword) for keyword in keywords)
        numbers = [float(v) for v in values if isinstance(v, Real) and not isinstance(v, bool)]
        if usable := [number for number in numbers if 0 < number < math.inf]:
            found[name] = usable[0]
    # A header goes on naming a bias that has since been subtracted.
    if "background" in found and np.mean(picture.planes()[0] < found["background"]) > 0.6:
        del found["background"]
    if "gain" in found and "ELECTRON" in str(header.get("BUNIT", "")).upper():
        # The gain has been applied, and a rate has lost its exposure time.
        del found["gain"]
    return found


def read_known(path: Path) -> tuple[NDArray[np.bool_], list[str]]:
    """True where a value is known, for a plane or a stack; and a note if the file means otherwise.

    A mask is white where a pixel is known. But astronomers flag the bad pixels, and so a FITS mask
    that is mostly zero is read their way.
    """
    picture = read(path).black_at_zero()
    levels = np.nan_to_num(picture.planes().max(-1), nan=1)
    levels = levels[0] if len(levels) == 1 else levels
    if picture.header is not None and np.mean(levels == 0) > 0.5:
        share = f"{np.mean(levels != 0):.1%} of the pixels are left out"
        return levels == 0, [f"{path} is mostly 0, so 0 is taken to be good; {share}"]
    if not levels.max() > 0:
        raise InputError(f"{path}: has no white; a mask is white where a pixel is known")
    return np.asarray(levels > levels.max() / 2), []
