"""NumPy files: a row, (H, W), (H, W, C) with up to four channels, or a stack of these."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from invprob.io.checks import Wanted, truncated
from invprob.io.picture import Picture, guessed_axes
from invprob.support.errors import InputError

_ONE_ROW = "one row"


def read(path: Path, wanted: Wanted) -> list[Picture]:
    with path.open("rb") as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        stored_shape, _, dtype = (
            np.lib.format.read_array_header_1_0(file)
            if is_first_version
            else np.lib.format.read_array_header_2_0(file)
        )
        if dtype.kind not in "biuf" or not stored_shape:
            held = "Python objects" if dtype.hasobject else f"{dtype} of shape {stored_shape}"
            remedy = "save one array of real numbers with numpy.save"
            raise InputError(f"holds {held}, which is not an image; {remedy}")
        shape = (1, *stored_shape) if len(stored_shape) == 1 else stored_shape
        rows = (axes := guessed_axes(shape)).index("Y")
        wanted.check_size(math.prod(shape[:rows]), *shape[rows:])
        if file.tell() + math.prod(shape) * dtype.itemsize > path.stat().st_size:
            raise truncated()
    data = np.load(path, allow_pickle=False).reshape(shape)
    data = data * np.uint8(255) if dtype.kind == "b" else data
    return wanted.among([Picture(data, axes, layout=_ONE_ROW if shape != stored_shape else None)])


def write(file: BinaryIO, parts: Sequence[Picture], path: Path) -> list[str]:
    (picture,) = parts
    samples = picture.with_alpha()
    np.save(file, samples[0] if picture.layout == _ONE_ROW and len(samples) == 1 else samples)
    return ["spacing"] * bool(picture.spacing)
