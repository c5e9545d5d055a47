"""Enlarging a picture by a whole factor, or by any other."""

import math
from collections.abc import Hashable
from dataclasses import replace

import torch
from torch import Tensor

from invprob.operators.kernels import cubic
from invprob.operators.separable import Separable
from invprob.restoration import transforms
from invprob.restoration.drawings import without_halos
from invprob.restoration.methods import splitting
from invprob.restoration.model import Observation
from invprob.restoration.pipeline import Task
from invprob.restoration.problem import Problem
from invprob.restoration.steps import Batch, stacked
from invprob.restoration.tasks.convolution import blur_problem, convolution_key, first_sample
from invprob.restoration.tasks.denoising import estimate_sharp_noise
from invprob.restoration.tiles import result_span

_PROJECTION_EPS = 2e-3


def _problem(tiles: Batch) -> Problem:
    """With a kernel, one pixel in `scale` was kept after that blur."""
    model, scale = tiles[0].model, tiles[0].degradation.scale
    problem = _resampled(tiles) if model.degradation.kernel is None else blur_problem(tiles)
    is_exact = not model.is_noisier_than(model.sensor.rounding)

    def finish(x: Tensor) -> Tensor:
        x = problem.projected(x, _PROJECTION_EPS / scale**2) if is_exact else x
        return without_halos(
            problem.finish(x), problem.y, first_sample(scale, model.degradation.align)
        )

    return replace(problem, finish=finish)


def _resampled(tiles: Batch) -> Problem:
    """Reduced by any factor, with the bicubic filter of Pillow and MATLAB.

    Two small SVDs solve this operator. They cannot leave pixels out, so gaps count as filled.
    """
    y, first = stacked(tiles)[0], tiles[0]
    axes = (
        _axis(first, *pair) for pair in zip(first.window, first.whole or y.shape[2:], strict=True)
    )
    reducing, (down, across), frame = zip(*axes, strict=True)
    x0 = down.to(y) @ y @ across.T.to(y)
    return Problem(Separable(*reducing), y, x0, finish=lambda x: x[(..., *frame)])


def _axis(tile: Observation, span: slice, length: int) -> tuple[Tensor, Tensor, slice]:
    """The matrices that reduce and enlarge along one side, and the fine pixels to keep."""
    span, fine_length = slice(*span.indices(length)), round(tile.degradation.scale * length)
    own, ratio = result_span(span, length, tile.degradation.scale), fine_length / length
    # Within the picture, the filter also sees pixels beyond the span.
    first = max(own.start - math.ceil(2 * ratio), 0)
    fine = torch.arange(first, min(own.stop + math.ceil(2 * ratio), fine_length)).double()
    coarse = torch.arange(span.start, span.stop).double()[:, None]
    places = (fine - first_sample(ratio, tile.degradation.align)) / ratio
    reduce = cubic(places - coarse)
    enlarge = cubic(places.clamp(coarse[0], coarse[-1]) - coarse)
    frame = slice(own.start - first, own.stop - first)
    return reduce / reduce.sum(1, keepdim=True), (enlarge / enlarge.sum(0)).T, frame


def _tile_key(tile: Observation) -> Hashable:
    return str(tile.window) if tile.degradation.kernel is None else convolution_key(tile)


UPSCALING = Task(
    [
        transforms.split_fourth_band,
        transforms.as_grey,
        transforms.split_mosaics,
        transforms.unwrap,
        transforms.fill_gaps,
        transforms.measure_contrast,
        estimate_sharp_noise,
        splitting.tune,
    ],
    _problem,
    _tile_key,
)
