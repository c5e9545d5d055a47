"""The part of a large picture that is previewed, and what a command needs to restore it alone."""

import functools
import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

from invprob.io import formats
from invprob.io.images import write_pictures
from invprob.io.picture import Picture
from invprob.io.resampling import with_opacity
from invprob.restoration.batches import observations
from invprob.restoration.intake import take
from invprob.restoration.pipeline import identify
from invprob.restoration.tasks.base import Task
from invprob.restoration.tasks.blind import BlindDeblurring

# The pixels of a preview's result. A picture with up to twice as many needs no preview.
_PIXELS = 864 * 576
_LEAST_PIXELS_A_PLANE = 144 * 96
# The library recognises JPEG's blocks, so a crop must not shift them.
_BLOCK = 16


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
def blurs_found(source: Path, force: bool, region: str) -> list[Task]:
    """The list that `reusing` fills, one for each plane. Any other order on `source` shares it."""
    return []


def blurs_within(crop: Crop, picture: Picture, found: list[Task], force: bool) -> list[Task]:
    """The blur of the whole first plane, for each plane of a crop; none if it has no blur."""
    values = with_opacity(picture.planes()[0], picture, (0,) * len(picture.stack_shape))
    is_white_known = picture.levels.is_from_sensor or picture.levels.white
    taken = take(values, picture.white if is_white_known else None)
    if not found:
        found.append(identify(BlindDeblurring(None, force=force), observations(taken, None)[0]))
    if found[0].is_idle:
        return []
    return [found[0].cropped(crop.window, taken.y)] * len(picture.planes())
