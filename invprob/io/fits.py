"""FITS files, through astropy. The planes of a cube are a batch."""

import io
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from invprob._errors import InputError
from invprob.io.picture import Picture, check_size

_STALE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def library() -> Any:
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError("FITS files need astropy; install the extra [fits]") from None
    return fits


def read(path: Path, largest_side: int | None) -> Picture:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*truncated")
        with library().open(path, memmap=False) as units:
            unit = next((u for u in units if u.is_image and len(u.shape) >= 2), None)
            if unit is None:
                raise InputError("holds no image")
            shape = (math.prod(unit.shape[:-2]), *unit.shape[-2:], 1)
            check_size(shape, largest_side)
            data, header = np.array(unit.data), unit.header.copy(strip=True)
    return Picture(data.reshape(shape), extras={"fits": (header, data.shape[:-2])})


def write(file: BinaryIO, picture: Picture, suffix: str) -> None:
    planes = np.moveaxis(picture.samples(), -1, 1)
    default = None, tuple(side for side in planes.shape[:2] if side > 1)
    header, leading = picture.extras.get("fits", default)
    unit = library().PrimaryHDU(planes.reshape(*leading, *planes.shape[2:]))
    for card in header.cards if header else ():
        if card.keyword not in _STALE:
            unit.header.append(card)
    unit.writeto(encoded := io.BytesIO(), output_verify="silentfix+ignore")
    file.write(encoded.getbuffer())


def rescaled(header: Any, factor: float, first_at: Sequence[float]) -> Any:
    """World coordinates on a grid `factor` times finer, with the old pixel 0 at (row, column)."""
    header = header.copy()
    for key in header:
        if axis := re.fullmatch(r"CRPIX([12])[A-Z]?", key):
            # FITS counts its axes from the last.
            header[key] = (header[key] - 1) * factor + first_at[-int(axis[1])] + 1
        elif re.fullmatch(r"(CDELT|CD\d_)[12][A-Z]?", key):
            header[key] /= factor
    return header
