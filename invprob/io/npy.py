"""NumPy files: (H, W), (H, W, C) with up to four channels, or pages of either."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from invprob._errors import InputError
from invprob.io.picture import Picture, check_size


def read(path: Path, largest_side: int | None) -> Picture:
    stored = np.load(path, mmap_mode="r", allow_pickle=False)
    if stored.dtype.kind not in "biuf" or stored.ndim not in (1, 2, 3, 4):
        raise InputError(f"holds {stored.dtype} of shape {stored.shape}, which is not an image")
    has_channels = stored.ndim == 4 or (stored.ndim == 3 and stored.shape[-1] <= 4)
    pixels = stored if has_channels else stored[..., None]
    pixels = pixels[(None,) * (4 - pixels.ndim)]
    check_size(pixels.shape, largest_side)
    copy = np.array(pixels, np.uint8) * 255 if stored.dtype == bool else np.array(pixels)
    return Picture(copy, extras={"shape": (stored.ndim > 2 + has_channels, has_channels)})


def write(file: BinaryIO, picture: Picture, suffix: str) -> None:
    samples = picture.samples()
    default = len(samples) > 1, samples.shape[-1] > 1
    has_pages, has_channels = picture.extras.get("shape", default)
    samples = samples if has_channels else samples[..., 0]
    np.save(file, samples if has_pages else samples[0])
