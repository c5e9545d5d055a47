"""What the page was given: a picture, frames to merge, or a scan to reconstruct."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from invprob.app.views import described
from invprob.io.bursts import frames_in
from invprob.io.identify import is_video
from invprob.io.images import read
from invprob.io.picture import Picture
from invprob.mri.scans import open_kspace
from invprob.support.errors import InputError, naming
from invprob.tomography.containers import SUFFIXES
from invprob.tomography.scans import Given, open_scan
from invprob.tomography.stacks import Files

# The side that stands in for that of an MRI scan, whose trajectory may not tell it.
_ANY_SIDE = 256


def frames_of(source: Path) -> Iterator[Picture]:
    """Those of a video, a stack or a folder of uploads."""
    paths = sorted(source.iterdir()) if source.is_dir() else [source]
    return (frame for _, frame in frames_in(paths))


def opened(source: Path) -> tuple[Picture, dict[str, Any]]:
    """What to show of it, and its facts. Those have the `tasks` that can be done with it."""
    if source.is_dir() or is_video(source):
        if (first := next(frames_of(source), None)) is None:
            raise InputError(f"{source.name}: has no frames")
        return first, described(first) | {"task": "merge", "tasks": ["merge"]}
    try:
        picture = read(source)
    except InputError:
        if source.suffix.lower() not in SUFFIXES or source.suffix.lower().startswith(".tif"):
            raise
        return _scan(source)
    return picture, described(picture)


def _scan(source: Path) -> tuple[Picture, dict[str, Any]]:
    """A CT scan is shown by its middle sinogram."""
    with ExitStack() as files, naming(source.name):
        if is_mri := bool(open_kspace(source, files, None, None, _ANY_SIDE)):
            values = np.zeros((_ANY_SIDE, _ANY_SIDE))
        else:
            stack = open_scan(source, Given(), Files(files, source.parent)).projections
            row = stack.shape[1] // 2
            values = stack.read((slice(None), slice(row, row + 1), slice(None)))[:, 0]
    picture = Picture(values.astype(np.float32), "YX")
    return picture, described(picture) | {
        "task": "reconstruct",
        "tasks": ["reconstruct"],
        "isMri": is_mri,
    }
