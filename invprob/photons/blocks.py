"""Cutting a large image into overlapping blocks of one size, and fading them into one another."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.operators.transforms import fast_length
from invprob.photons.canvas import core_radii, margins
from invprob.photons.survey import Window
from invprob.restoration.windows import cross_fades
from invprob.support.errors import InputError

# The values of a block's canvas. The solver holds about thirty arrays of this size.
_CANVAS_VALUES = 2**22
_LEAST_OVERLAP = 12


@dataclass(frozen=True)
class Block:
    """A window, and its weights along each axis. Over all blocks they sum to 1 at every place."""

    window: Window
    fades: tuple[Tensor, ...]

    def add_to(self, whole: Tensor, part: Tensor) -> None:
        for axis, fade in enumerate(self.fades):
            part = part * fade.to(part).reshape(-1, *[1] * (part.ndim - 1 - axis))
        whole[self.window] += part.to(whole)


def cut(shape: tuple[int, ...], psf: Tensor, tile: int | None) -> list[Block]:
    """`tile` is the largest side of a block: None chooses the sides, and 0 means one block."""
    overlaps, beyond = _overlaps(psf), margins(psf)
    counts = [1] * len(shape)

    def side(axis: int) -> int:
        return math.ceil((shape[axis] - overlaps[axis]) / counts[axis]) + overlaps[axis]

    axes = range(len(shape))
    if tile:
        for axis in (axis for axis in axes if shape[axis] > tile):
            if tile < 2 * overlaps[axis]:
                least = 2 * max(overlaps)
                raise InputError(
                    f"a tile of {tile} is too small for this PSF; give {least} or more"
                )
            counts[axis] = math.ceil((shape[axis] - overlaps[axis]) / (tile - overlaps[axis]))
    while tile is None and math.prod(side(a) + beyond[a] for a in axes) > _CANVAS_VALUES:
        # Cut where the smallest share of the work is done twice, and only while that is small.
        axis = max(axes, key=lambda axis: side(axis) / (overlaps[axis] + beyond[axis]))
        if side(axis) < 2 * (overlaps[axis] + beyond[axis]):
            break
        counts[axis] += 1
    spans = []
    for axis, length in enumerate(shape):
        quick = fast_length(side(axis) + beyond[axis]) - beyond[axis]
        spans.append(_spans(length, min(quick, tile or length, length), counts[axis]))
    return [Block(*zip(*choice, strict=True)) for choice in itertools.product(*spans)]


def _overlaps(psf: Tensor) -> list[int]:
    pairs = zip(core_radii(psf), psf.shape, strict=True)
    return [max(3 * core, side // 6, _LEAST_OVERLAP) for core, side in pairs]


def _spans(length: int, side: int, count: int) -> list[tuple[slice, Tensor]]:
    if count == 1 or side == length:
        return [(slice(0, length), torch.ones(length))]
    starts = [round(index * (length - side) / (count - 1)) for index in range(count)]
    # The outer quarter of each overlap is dropped, as a block knows least about its rim.
    rise = (2 * (torch.arange(side) + 0.5) / (side - starts[1]) - 0.5).clamp(0, 1)
    return cross_fades([slice(start, start + side) for start in starts], rise)
