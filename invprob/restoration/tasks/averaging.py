"""Sharp frames differ only by a warp, so their weighted mean holds all that they tell."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from invprob.bursts.agreement import agreement, variances
from invprob.bursts.registration import smoothed
from invprob.operators.sampling import Identity
from invprob.restoration.methods import splitting
from invprob.restoration.model import Observation, Restored
from invprob.restoration.pipeline import Task, run
from invprob.restoration.problem import Problem
from invprob.restoration.steps import Batch, each
from invprob.restoration.tasks.denoising import stabilise
from invprob.restoration.tiles import picture_tiling
from invprob.support.threads import allowed_threads, in_parallel
from invprob.support.windows import Window


def averaged(item: Observation) -> Restored:
    """The mean of the reference and the frames of its degradation, denoised."""
    mean, counts = _mean(item)
    usual = float(counts[..., ::9, ::9].median())
    task = Task([each(stabilise), splitting.tune], partial(_problem, counts, usual), id)
    item = replace(item, y=mean, known=None).with_sensor(noise=item.sensor.noise.averaged(usual))
    return run(task, [item])[0]


def readings(tile: Observation) -> list[Tensor]:
    """The other frames, in the view of this tile of the reference."""
    return [frame.read(frame.places(tile.window)) for frame in tile.degradation.frames]


def frame_weights(tile: Observation, residuals: Sequence[Tensor], variance: Tensor) -> Tensor:
    """(N, 1, H, W), the reference's first: inverse variances, as shares of the usual one."""
    masks, excesses = zip(*(agreement(r, variance) for r in residuals), strict=True)
    usual = torch.stack(excesses).median()
    weights = [m / (2 * e / usual - 1).clamp_min(1) for m, e in zip(masks, excesses, strict=True)]
    own = torch.ones_like(weights[0])
    if tile.known is None:
        return torch.cat([own, *weights])
    known = tile.known.all(1, keepdim=True)
    seen = (r.sum(1, keepdim=True).isfinite() for r in residuals)
    return torch.cat(
        [own.where(known, 0.01), *map(torch.where, [known] * len(weights), weights, seen)]
    )


def _mean(item: Observation) -> tuple[Tensor, Tensor]:
    """The weighted mean, and how many frames it is worth at each pixel."""

    def mean(window: Window) -> Tensor:
        tile = item.tile(window)
        residuals = [frame.sub_(tile.y) for frame in readings(tile)]
        weights = frame_weights(
            tile, residuals, 2 * (variance := variances(tile.y, item.sensor.noise))
        )
        others, change = weights[1:].sum(0, keepdim=True), torch.zeros_like(tile.y)
        for weight, residual in zip(weights[1:], residuals, strict=True):
            change.addcmul_(weight, residual.nan_to_num_(0, 0, 0))
        # What moved in the reference alone shows more clearly against all the others together.
        kept = agreement(change / (others * (others + 1) + 1e-6).sqrt(), variance)[0]
        kept = kept.where(weights[:1] == 1, 1)
        total = weights[:1] + kept * others
        return torch.cat([change.mul_(kept / total).add_(tile.y), total], 1)

    tiling = picture_tiling(item)
    both = tiling.assembled(in_parallel(mean, tiling.windows, allowed_threads() * item.y.is_cpu))
    return both[:, :-1], both[:, -1:]


def _problem(counts: Tensor, usual: float, tiles: Batch) -> Problem:
    """Where few frames agree the mean is noisier, so there its detail is scaled down to match."""
    (tile,) = tiles
    factors = avg_pool2d(usual / counts[(..., *tile.window)], 3, 1, 1, False, False).sqrt_()
    coarse = interpolate(smoothed(avg_pool2d(tile.y, 4)), tile.y.shape[2:], mode="bilinear")
    y = tile.y.lerp(coarse, 1 - 1 / factors)
    return Problem(Identity(y.shape[2:]), y, y, finish=lambda x: tile.y.addcmul(factors, x - y))
