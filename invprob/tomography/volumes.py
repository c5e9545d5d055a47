"""A file of slices that is written slab by slab, by any number of processes."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from invprob.support.errors import InputError
from invprob.tomography.stacks import Values

_SAMPLES = np.dtype("<f4")
_TIFF, _NUMPY = (".tif", ".tiff"), ".npy"


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (*_TIFF, _NUMPY):
        raise InputError(f"{path}: slices are floats, so the name must end in .tif or .npy")


def create(path: Path, shape: tuple[int, ...], pixel_size: float | None) -> int:
    """Write all but the samples, and return where they begin. `pixel_size` is in millimetres."""
    if path.suffix.lower() == _NUMPY:
        return int(np.lib.format.open_memmap(path, "w+", _SAMPLES, shape).offset)
    scale: dict[str, Any] = (
        {"resolution": (10 / pixel_size,) * 2, "resolutionunit": "centimeter"} if pixel_size else {}
    )
    place = tifffile.imwrite(
        path,
        shape=shape,
        dtype=_SAMPLES,
        byteorder="<",
        bigtiff=np.prod(shape, dtype=float) * _SAMPLES.itemsize > 2**32 - 2**25,
        photometric="minisblack",
        metadata={"axes": "ZYX"[-len(shape) :]},
        returnoffset=True,
        **scale,
    )
    assert place is not None
    return place[0]


def write_slab(path: Path, offset: int, first: int, slices: Values) -> None:
    with path.open("rb+") as file:
        file.seek(offset + first * slices[0].size * _SAMPLES.itemsize)
        file.write(np.ascontiguousarray(slices, _SAMPLES).data)
