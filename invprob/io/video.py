"""The frames of a video, through PyAV. They are decoded one at a time, and turned upright."""

from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np

from invprob.io.checks import Wanted
from invprob.io.picture import Picture
from invprob.support.errors import InputError


def frames(path: Path) -> Iterator[Picture]:
    # Given a name, FFmpeg would take one such as "tcp:1" for an address.
    with path.open("rb") as file, av.open(file, "r") as container:
        if not container.streams.video:
            raise InputError("has no video in it")
        for frame in container.decode(video=0):
            Wanted().check_size(1, frame.height, frame.width, 3)
            kind = frame.format
            is_grey = len(kind.components) < 3 and not kind.has_palette
            names = ("rgb24", "gray") if kind.components[0].bits <= 8 else ("rgb48le", "gray16le")
            values = np.rot90(frame.to_ndarray(format=names[is_grey]), round(frame.rotation / 90))
            yield Picture(values, "YX" if is_grey else "YXS")
