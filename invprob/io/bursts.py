"""The frames in some files: pictures, the pages of a stack or an animation, or a video."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from invprob.io import formats
from invprob.io.checks import explaining
from invprob.io.formats import Metadata
from invprob.io.identify import is_video
from invprob.io.images import read
from invprob.io.picture import Picture
from invprob.support.errors import InputError, naming

# These describe all the pages of a file, and would be untrue of one.
_OF_A_STACK = (Metadata.TIMING, Metadata.IMAGEJ, Metadata.OME)


def frames_in(paths: Sequence[Path]) -> Iterator[tuple[str, Picture]]:
    """Each with a name for the user."""
    for path in paths:
        if path.is_file() and is_video(path):
            with naming(path), explaining("video"):
                frames = formats.VIDEO.codec().frames(path)
                yield from ((f"frame {k} of {path}", frame) for k, frame in enumerate(frames))
            continue
        picture = read(path)
        if not picture.stack_shape:
            yield str(path), picture
        elif len(picture.planes()) > max(picture.stack_shape) or "C" in picture.axes:
            raise InputError(f"{path}: has the axes {picture.axes}; give one series of frames")
        else:
            for k in range(len(picture.planes())):
                yield f"page {k} of {path}", _page(picture, k)


def _page(stack: Picture, index: int) -> Picture:
    axes = stack.axes[len(stack.stack_shape) :]
    data = stack.data.reshape(-1, *stack.data.shape[-len(axes) :])[index]
    return replace(
        Picture(data, axes, levels=stack.levels),
        alpha=None if stack.alpha is None else stack.alpha.reshape(-1, *stack.sides)[index],
        spacing={axis: step for axis, step in stack.spacing.items() if axis in axes},
        units={axis: unit for axis, unit in stack.units.items() if axis in axes},
        metadata={kind: value for kind, value in stack.metadata.items() if kind not in _OF_A_STACK},
    )
