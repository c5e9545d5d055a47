"""What files say about the detector: its gain, offset and read noise."""

import math
from numbers import Real

import numpy as np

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
