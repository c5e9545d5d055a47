"""A step's result is kept without loss for the next step. Only its download is compressed."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from invprob.io.images import read_pictures, write_pictures
from invprob.io.picture import Grid
from invprob.io.position import without_position
from invprob.io.resampling import resampled


def export(step: Path, original: Path, download: Path, no_position: bool = False) -> list[str]:
    """Write the pixels of `step` with all else that `original` holds. Returns the warnings."""
    pairs = list(zip(read_pictures(original), read_pictures(step), strict=True))
    pairs = [(without_position(old) if no_position else old, new) for old, new in pairs]
    if (
        not no_position
        and download.suffix == original.suffix.lower()
        and all(np.array_equal(old.with_alpha(), new.with_alpha()) for old, new in pairs)
    ):
        shutil.copyfile(original, download)
        return []
    pictures = [
        replace(
            resampled(old, new.data, Grid.over_same_field(old.sides, new.sides)), alpha=new.alpha
        )
        for old, new in pairs
    ]
    with warnings.catch_warnings(record=True, action="always") as caught:
        write_pictures(download, pictures)
    return [str(warning.message) for warning in caught]
