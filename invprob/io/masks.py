"""Masks: pictures that are white where a pixel is known."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from invprob._errors import InputError, naming
from invprob.io.images import read_plane


def read_mask(path: Path) -> NDArray[np.bool_]:
    """True where the picture is white; or, if it is all one colour, where it is opaque."""
    picture = read_plane(path, "mask")
    levels = picture.planes()[0].mean(-1, dtype=np.float32)
    if picture.alpha is not None and np.ptp(levels) == 0:
        levels = picture.alpha.reshape(picture.sides)
    with naming(path):
        if not np.isfinite(levels).all() or not (white := levels.max()) > 0:
            raise InputError("has no white; a mask is white where a pixel is known")
        # Soft brushes and JPEG leave some grey.
        if np.mean((levels > white / 4) & (levels < 0.75 * white)) > 0.1:
            raise InputError("is largely grey; a mask is white where known and black elsewhere")
    return np.asarray(levels > white / 2)
