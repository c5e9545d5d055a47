"""Masks: pictures that are white where a pixel is known."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from invprob.io.formats import LOSSY
from invprob.io.identify import identify
from invprob.io.images import read, read_plane
from invprob.io.picture import Picture
from invprob.support.arrays import white_parts
from invprob.support.errors import naming

# How far below white JPEG may leave the white beside a black stroke.
_RIPPLE = 0.2


def read_mask(path: Path) -> NDArray[np.bool_]:
    """True where the picture is white; or, if it is all one colour, where it is opaque."""
    return np.asarray(_of_picture(read_plane(path, "mask"), path)[0])


def read_region(path: Path) -> NDArray[np.bool_]:
    """As `read_mask`, for the part of a picture that is to be restored."""
    return np.asarray(_of_picture(read_plane(path, "region"), path, "to be restored")[0])


def read_detector_mask(path: Path) -> tuple[NDArray[np.bool_], list[str]]:
    """As `read_mask`, for a plane or a stack; and a note if the file means otherwise.

    Astronomers flag the bad pixels, so a FITS mask that is mostly zero is read their way.
    """
    picture, notes = read(path).black_at_zero(), []
    is_zero = (picture.planes() == 0).all(-1)
    if picture.header is not None and is_zero.mean() > 0.5:
        share = f"{1 - is_zero.mean():.1%} of the pixels are left out"
        known, notes = is_zero, [f"{path} is mostly 0, so 0 is taken to be good; {share}"]
    else:
        known = _of_picture(picture, path)
    return known[0] if len(known) == 1 else known, notes


def _of_picture(picture: Picture, path: Path, meaning: str = "known") -> NDArray[np.bool_]:
    """One plane for each of the picture's."""
    levels = picture.planes().mean(-1, dtype=np.float32)
    if picture.alpha is not None and np.ptp(levels) == 0:
        levels = picture.alpha.reshape(levels.shape)
    with naming(path):
        return white_parts(levels, meaning, _RIPPLE * (identify(path) in LOSSY))
