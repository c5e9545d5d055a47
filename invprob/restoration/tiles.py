"""Cutting a large picture or stack into overlapping tiles, and joining their results."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from invprob.operators.transforms import fast_length
from invprob.restoration.model import Observation
from invprob.support.errors import InputError
from invprob.support.memory import available_bytes
from invprob.support.windows import Window, cross_fades

# The side of a restored tile: on a CPU it should stay in the cache, and a GPU wants more work.
_CPU_TILE, _GPU_TILE = 720, 2048
_LEAST_MARGIN = 20
# A generous count of the tensors of its own size that restoring a tile holds at once.
COPIES = 100


@dataclass(frozen=True)
class Tiling:
    """Equal tiles, so that one operator serves them all. Lengths are in observed pixels.

    Attributes:
        shape: The observation's.
        largest: The most that a tile may have along each axis.
        margins: Neighbours overlap by twice these, or more. Without them nothing is cut.
        padding: What the operator adds to a tile before its FFT, if it has one.
        scale: The result's pixels for each observed one.
    """

    shape: tuple[int, ...]
    largest: tuple[int, ...]
    margins: tuple[int, ...] = ()
    padding: tuple[int, ...] = ()
    scale: float = 1

    @property
    def windows(self) -> list[Window]:
        return list(itertools.product(*map(self._spans, range(len(self.shape)))))

    def _spans(self, axis: int) -> list[slice]:
        length, largest = self.shape[axis], self.largest[axis]
        if length <= largest:
            return [slice(0, length)]
        shared = 2 * self.margins[axis]
        count = math.ceil((length - shared) / (largest - shared))
        side = math.ceil((length - shared) / count) + shared
        side = min(fast_side(side, self.padding[axis]) if self.padding else side, largest)
        starts = (round(i * (length - side) / (count - 1)) for i in range(count))
        return [slice(start, start + side) for start in starts]

    def limited_to(self, tile: int | None) -> Self:
        """With the caller's largest side of a restored tile. 0 means no tiles."""
        if not tile:
            return self if tile is None else replace(self, largest=self.shape)
        side = int(tile / self.scale)
        cut = [m for m, length in zip(self.margins, self.shape, strict=True) if length > side]
        if side < (least := 4 * max(cut, default=0)):
            remedy = f"give {math.ceil(least * self.scale)} or more"
            raise InputError(f"a tile of {tile} is too small for this kernel; {remedy}")
        return replace(self, largest=(side,) * len(self.shape))

    def halved(self) -> Self:
        """With tiles of half the side, if the kernel allows them."""
        side = max(span.stop - span.start for span in self.windows[0]) // 2
        fits = self.margins and side >= 4 * max(self.margins)
        return replace(self, largest=(side,) * len(self.shape)) if fits else self

    def assembled(self, parts: Iterator[Tensor]) -> Tensor:
        """Take a result for each tile, drop its outer rim, and fade it into its neighbours."""
        first = next(parts)
        if len(self.windows) == 1:
            return first.contiguous()
        axes = [self._fades(axis) for axis in range(len(self.shape))]
        whole = first.new_zeros(*first.shape[:2], *(fades[-1][0].stop for fades in axes))
        for place, part in zip(
            itertools.product(*axes), itertools.chain([first], parts), strict=False
        ):
            window, fades = zip(*place, strict=True)
            weights = math.prod(torch.meshgrid(*(fade.to(part) for fade in fades), indexing="ij"))
            whole[(..., *window)].addcmul_(part, torch.as_tensor(weights))
        return whole

    def _fades(self, axis: int) -> list[tuple[slice, Tensor]]:
        spans = [result_span(span, self.shape[axis], self.scale) for span in self._spans(axis)]
        depth = (torch.arange(spans[-1].stop) + 0.5) / (self.scale * self.margins[axis])
        return cross_fades(spans, (2 * depth - 1.5).clamp(0, 1))


def picture_tiling(item: Observation) -> Tiling:
    y, reach, scale = item.y, item.degradation.reach, item.degradation.scale
    margin = max(math.ceil(_LEAST_MARGIN / scale), math.ceil(0.75 * reach))
    side = max(int((_CPU_TILE if y.is_cpu else _GPU_TILE) / scale), 14 * margin)
    if not y.is_cpu:
        fits = math.isqrt(available_bytes(y.device) // (COPIES * y.shape[1] * y.element_size()))
        side = max(min(side, int(fits / scale)), 4 * margin)
    padding = () if item.degradation.kernel is None else (reach - 1,) * 2
    tiling = Tiling(tuple(y.shape[2:]), (side, side), (margin, margin), padding, scale)
    return tiling.limited_to(item.options.tile)


def fast_side(side: int, padding: int) -> int:
    """The least side, from `side` up, whose FFT is fast once it is padded."""
    return fast_length(side + padding) - padding


def result_span(span: slice, length: int, scale: float) -> slice:
    """The result's pixels for this span of an observed side of `length`."""
    ratio = round(scale * length) / length
    return slice(round(ratio * span.start), round(ratio * span.stop))
