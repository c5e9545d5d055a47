"""Enlarging a picture by a whole factor, or by any other."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.operators.kernels import cubic
from invprob.operators.separable import Separable
from invprob.restoration import rules
from invprob.restoration.drawings import without_halos
from invprob.restoration.filling import with_gaps_filled
from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Setup, Task
from invprob.restoration.tasks.convolved import Convolved
from invprob.support.checks import check_choice
from invprob.support.tensors import Array
from invprob.support.windows import WHOLE, Window

ALIGNMENTS = ("centre", "corner")
_PROJECTION_EPS = 2e-3


def sampling_offset(scale: int, align: str) -> int:
    check_choice(align, "align", ALIGNMENTS)
    return (scale - 1) // 2 if align == "centre" else 0


def first_sample(scale: float, align: str) -> float:
    """Where on the fine grid the first coarse pixel lies."""
    check_choice(align, "align", ALIGNMENTS)
    return (scale - 1) / 2 if align == "centre" else 0.0


@dataclass(frozen=True)
class _Enlarged(Setup):
    first: float = 0.0

    def picture(self, x: Tensor) -> Tensor:
        return without_halos(super().picture(x), self.seen.y, self.first)


class Upscaling(Convolved):
    """The picture was blurred by `kernel`, and one pixel in `scale` was kept."""

    rules, takes_drawings = rules.UPSCALE, True

    def __init__(self, kernel: Array, scale: int, boundary: str, align: str = "centre") -> None:
        super().__init__(kernel, scale, boundary, sampling_offset(scale, align))
        self._first = first_sample(scale, align)
        self.projection_eps = _PROJECTION_EPS / scale**2

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        return _Enlarged(**vars(super().setup(seen, window)), first=self._first)


@dataclass(frozen=True)
class _Axis:
    """The matrices between fine and coarse pixels along one side, and the fine ones to keep."""

    reduce: Tensor
    enlarge: Tensor
    frame: slice


class Resampling(Task):
    """The picture was reduced by any factor, with the bicubic filter of Pillow and MATLAB."""

    rules, takes_drawings = rules.UPSCALE, True
    reach = 4

    def __init__(self, scale: float, align: str) -> None:
        check_choice(align, "align", ALIGNMENTS)
        self.scale, self._align = scale, align
        self.projection_eps = _PROJECTION_EPS / scale**2

    def prepare(self, seen: Observation) -> Observation:
        # Two small SVDs solve this operator, and they cannot leave pixels out.
        return dataclasses.replace(with_gaps_filled(seen), known=None)

    def result_span(self, span: slice, length: int) -> slice:
        ratio = round(self.scale * length) / length
        return slice(round(ratio * span.start), round(ratio * span.stop))

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        part = seen.within(window)
        down, across = map(self._axis, window, seen.y.shape[2:])
        x0 = down.enlarge.to(part.y) @ part.y @ across.enlarge.T.to(part.y)
        A, frame = Separable(down.reduce, across.reduce), (down.frame, across.frame)
        return _Enlarged(A, part, x0, frame, first=first_sample(self.scale, self._align))

    def _axis(self, span: slice, length: int) -> _Axis:
        span, fine_length = slice(*span.indices(length)), round(self.scale * length)
        own, ratio = self.result_span(span, length), fine_length / length
        # Within the picture, the filter also sees pixels beyond the span.
        first = max(own.start - math.ceil(2 * ratio), 0)
        fine = torch.arange(first, min(own.stop + math.ceil(2 * ratio), fine_length)).double()
        coarse = torch.arange(span.start, span.stop).double()[:, None]
        places = (fine - first_sample(ratio, self._align)) / ratio
        reduce = cubic(places - coarse)
        enlarge = cubic(places.clamp(coarse[0], coarse[-1]) - coarse)
        frame = slice(own.start - first, own.stop - first)
        return _Axis(reduce / reduce.sum(1, keepdim=True), (enlarge / enlarge.sum(0)).T, frame)
