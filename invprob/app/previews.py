"""The part of a large picture that is previewed, and what a command needs to restore it alone."""

import functools
import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from invprob.io import formats
from invprob.io.images import write_pictures
from invprob.io.picture import Picture
from invprob.io.resampling import opacity_of
from invprob.restoration.api import estimate_blurs
from invprob.restoration.model import Degradation
from invprob.restoration.tasks.deblurring import Search
from invprob.support.arrays import Planes

# The pixels of a preview's result. A picture with up to twice as many needs no preview.
_PIXELS = 864 * 576
_LEAST_PIXELS_A_PLANE = 144 * 96
# The library recognises JPEG's blocks, so a crop must not shift them.
_BLOCK = 16

# As `Caller` has them.
Blurs: TypeAlias = dict[tuple[int, ...], Degradation]


@dataclass(frozen=True)
class Crop:
    """In the picture's own rows and columns."""

    left: int
    top: int
    width: int
    height: int

    @property
    def window(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)

    def of(self, picture: Picture) -> Picture:
        window = (*[slice(None)] * len(picture.stack_shape), *self.window)
        alpha = None if picture.alpha is None else picture.alpha[window]
        return replace(picture, data=picture.data[window], alpha=alpha, parts=(), index=0)


def crop_around(picture: Picture, x: float, y: float, scale: float) -> Crop | None:
    """None if the whole picture, enlarged by `scale`, is quick enough."""
    height, width = picture.sides
    area = max(_PIXELS / len(picture.planes()), _LEAST_PIXELS_A_PLANE) / scale**2
    if height * width <= 2 * area:
        return None
    across = min(round(math.sqrt(1.5 * area)), width)
    down = min(math.ceil(area / across), height)

    def start(centre: float, length: int, whole: int) -> int:
        return int(min(max(centre - length / 2, 0), whole - length)) // _BLOCK * _BLOCK

    return Crop(start(x, across, width), start(y, down, height), across, down)


def write_crop(cropped: Picture, original_name: str) -> str:
    """Write it in a format that holds its values as they are. Returns the file's name."""
    original = Path(original_name)
    suffix = formats.written_suffix(original)
    name = formats.without_suffix(original) + (
        ".png" if formats.WRITTEN[suffix] in formats.LOSSY else suffix
    )
    # Nobody keeps a crop, so the metadata that it loses are no loss.
    with warnings.catch_warnings(action="ignore"):
        write_pictures(Path(name), [cropped])
    return name


@functools.lru_cache(maxsize=4)
def blurs_found(source: Path, force: bool, region: str) -> Blurs:
    """Those that the commands have found so far. Any other order on `source` shares them."""
    return {}


def blurs_within(crop: Crop, picture: Picture, found: Blurs, force: bool) -> Blurs:
    """The blur of the whole first plane, for each plane of a crop; none if it has no blur."""
    places = list(np.ndindex(picture.stack_shape))
    if (first := (picture.index, *places[0])) not in found:
        is_white_known, alpha = (
            picture.levels.is_from_sensor or picture.levels.white,
            opacity_of(picture),
        )
        plane = Planes(picture.planes()[:1], None if alpha is None else alpha[:1])
        (found[first],) = estimate_blurs(
            plane, Search(force=force), picture.white if is_white_known else None
        )
    part = found[first].within(crop.window, picture.sides)
    return {} if found[first].is_nothing else {(0, *place): part for place in places}
