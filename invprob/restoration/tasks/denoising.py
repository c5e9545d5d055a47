"""Denoising and inpainting. In both A = I, and a missing pixel is one of infinite variance."""

import math
from dataclasses import replace
from functools import partial

import torch
from scipy.ndimage import minimum_filter
from torch import Tensor

from invprob.operators.covariance import WHITE
from invprob.operators.sampling import Identity
from invprob.restoration import transforms
from invprob.restoration.drawings import are_drawings
from invprob.restoration.methods import splitting
from invprob.restoration.model import Observation
from invprob.restoration.pipeline import Task
from invprob.restoration.problem import Problem
from invprob.restoration.steps import Batch, Outcome, each, stacked, then, with_values
from invprob.restoration.tiles import Tiling, picture_tiling
from invprob.sensor.banding import remove_banding
from invprob.sensor.estimate import mend_photographs, sharp_noise
from invprob.sensor.filling import smooth_gaps
from invprob.sensor.model import Counts, Noise

# The shares of a grain's level and of JPEG's step at which simulated pictures were enlarged best.
_OF_GRAIN, _OF_JPEG_STEP = 0.6, 0.5
_SMALL_TILES, _SMALL_MARGIN = (96, 192), 12


def estimate_sharp_noise(batch: Batch) -> Batch:
    """For a picture with no blur. A level that the caller gives is that of white noise.

    Where A has a null space, white noise stands in for any other. Else hot pixels are mended too.
    """
    (y, known), is_denoised = stacked(batch), not batch[0].degradation.has_null_space
    if batch[0].options.noise is not None or all(drawn := are_drawings(y)):
        return [item.with_noise(Noise(0.0)) for item in batch]
    if is_denoised:
        mend_photographs(y, None)
    found = []
    for index, (noise, is_drawn) in enumerate(zip(sharp_noise(y, known), drawn, strict=True)):
        item = batch[index] if is_drawn else replace(batch[index], y=y[index, None])
        noise = Noise(0.0) if is_drawn else noise
        found.append(item.with_noise(noise if is_denoised else _as_white(noise)))
    return found


def _without_banding(batch: Batch) -> Batch:
    """Not where the caller calls the noise white, nor where known pixels are to be kept."""
    if batch[0].options.noise is not None or batch[0].degradation.has_null_space:
        return batch
    remove_banding(y := stacked(batch)[0])
    return with_values(batch, y)


def _as_white(noise: Noise) -> Noise:
    if not noise.growth:
        return Noise(noise.level)
    return Noise(math.hypot(_OF_GRAIN * noise.level, _OF_JPEG_STEP * noise.jpeg_step))


def stabilise(item: Observation) -> Outcome:
    """Anscombe's transform makes photon noise the same at every brightness."""
    noise = item.sensor.noise
    if not noise.counts:
        return item

    def unstabilised(x: Tensor) -> Tensor:
        return torch.stack(
            list(map(Counts.unstabilised, noise.counts, (x / noise.level).unbind(1))), 1
        )

    y = torch.stack(list(map(Counts.stabilised, noise.counts, item.y.unbind(1))), 1)
    return then(replace(item, y=noise.level * y), unstabilised)


def _problem(tiles: Batch) -> Problem:
    (y, known), model = stacked(tiles), tiles[0].model
    A = model.degradation.derived(y.shape[2:], partial(Identity, y.shape[2:]))
    problem = Problem(A, y, y)
    if known is not None:
        problem = Problem(A, y, smooth_gaps(y, known), WHITE.leaving_out(known))
    if model.is_noisier_than(model.sensor.rounding) or not model.degradation.has_null_space:
        return problem
    return replace(problem, finish=partial(problem.projected, eps=0.0), is_solved=known is None)


def _tiling(item: Observation) -> Tiling:
    """Small tiles if they spare work, as those with nothing missing need none."""
    usual, known = picture_tiling(item), item.known
    is_exact = item.degradation.has_null_space and not item.model.is_noisier_than(
        item.sensor.rounding
    )
    if known is None or not is_exact or item.options.tile is not None or item.gaps > 0.05:
        return usual
    gaps = ~known.all(1)[0].cpu().numpy()
    # The middle of a wide hole needs more of its surroundings than a small tile holds.
    if minimum_filter(gaps[::2, ::2], _SMALL_MARGIN // 2).any():
        return usual

    def area(tiling: Tiling) -> int:
        return sum(gaps[window].size for window in tiling.windows if gaps[window].any())

    small = (Tiling(usual.shape, (side, side), (_SMALL_MARGIN,) * 2) for side in _SMALL_TILES)
    return min([usual, *small], key=area)


DENOISING = Task(
    [
        transforms.split_fourth_band,
        transforms.as_grey,
        transforms.split_mosaics,
        transforms.fill_gaps,
        _without_banding,
        transforms.measure_contrast,
        estimate_sharp_noise,
        each(stabilise),
        splitting.tune,
    ],
    _problem,
    tiling=_tiling,
)
