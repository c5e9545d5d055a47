"""A first restoration through any operator, which finds the noise and the image's scale.

It is FISTA with total variation, on y and on y with a little noise added. The two residuals differ
by what the solver leaves of that noise, and so tell how much of the real noise is in the first
(after Ramani, Blu and Unser, 2008). Each step smooths in proportion to the latest estimate.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from invprob.operators.radon import Radon
from invprob.priors.tv import TV, WEIGHT
from invprob.priors.tv.tensor import gradient, magnitude
from invprob.restoration.methods.weighting import Weighting
from invprob.support.errors import InputError
from invprob.support.momentum import momenta
from invprob.support.tensors import as_channels, dot, norms

# The added noise, as a share of y: far above float32's rounding, and below most real noise.
_PROBE = 5e-4
# FISTA needs iterations in proportion to 1 / √rate.
_ITERATIONS, _FEWEST, _MOST = 4.0, 16, 90
# For a share of those, TV's threshold is the grain that a step makes, and the image shows
# its scale. Then it is `_FITTING` times that, so that less texture is taken for noise.
_SMOOTHING_RUN, _FITTING = 0.7, 0.2
# That goes on for as long as every few iterations bring the estimate below this share of itself.
_CHECK_EVERY, _SETTLED, _MOST_IN_ALL = 4, 0.97, 120
# Only a large threshold fills A's null space quickly. So it is held above a share of the image's
# deviation, which falls by the second factor during the first part.
_FIRST_SHARE, _SHARE_FALL = 0.1, 0.1
# If A measures coarse and fine alike, as random projections do, what is not recovered looks just
# like noise. Too much smoothing then costs more than too little, so the estimate is scaled down if
# the solver leaves less than this share of the added noise.
_ENOUGH_LEFT = 0.3
# A scan is of something with two signs if it falls below zero by these shares of its largest value.
# Streaks reach two thirds of the second in simulated scans.
_NEGATIVE_DATA, _NEGATIVE_IMAGE = 0.05, 0.27
_FLAT = 1e-4


@dataclass(frozen=True)
class Pilot:
    """What the first restoration found.

    Attributes:
        noise: The deviation in y, or in each part of a complex y.
        deviation: That of the image about its mean.
        slope: The mean length of the image's gradient.
        is_nonnegative: Whether the image is an attenuation, which cannot be negative.
    """

    x: Tensor
    noise: float
    deviation: float
    slope: float
    is_nonnegative: bool


def iterations_for(weighting: Weighting) -> int:
    return min(max(round(_ITERATIONS / math.sqrt(weighting.detail_rate)), _FEWEST), _MOST)


def run_pilots(weighting: Weighting, y: Tensor) -> list[Pilot]:
    """One for each item. They run as a batch, in which each keeps what it had when it settled."""
    y, axes, count = y * weighting.measured, tuple(range(1, y.ndim)), len(y)
    scale = y.abs().amax(axes, keepdim=True)
    scale = scale.where(scale > 0, 1)
    y, probe = y / scale, weighting.probe(y)
    added = _PROBE * (dot(y, y) / y[0].numel()).sqrt().clamp_min(_PROBE)
    twins, added = torch.cat([y, y + added * probe]), added.flatten()
    prior, smoothing = TV(steps=7).for_run(), round(_SMOOTHING_RUN * iterations_for(weighting))
    x = ahead = smooth = weighting.step(weighting.weigh(twins))
    earlier, settled = [math.inf] * count, dict[int, tuple[Tensor, ...]]()
    for k, momentum in enumerate(momenta(_MOST_IN_ALL)):
        residual = weighting.A(ahead) - twins
        (own, twin), (weighted, twin_weighted) = (
            residual.split(count),
            (both := weighting.weigh(residual)).split(count),
        )
        left = (
            dot(twin - own, twin_weighted - weighted).flatten().clamp_min(torch.finfo(y.dtype).tiny)
        )
        noise = (added * (dot(own, weighted).flatten() / left).sqrt()).nan_to_num(0, 0)
        threshold = (1 if k < smoothing else _FITTING) * weighting.noise_gain * noise
        share = _FIRST_SHARE * _SHARE_FALL ** (k / smoothing)
        least = share * weighting.measured_rate * _deviations(x[:count]).nan_to_num(0, 0)
        sigma = (torch.maximum(threshold, least) / WEIGHT).sqrt()
        previous, x = x, prior(ahead - weighting.step(both), sigma.repeat(2))
        ahead, smooth = torch.lerp(x, previous, -momentum), x[:count] if k < smoothing else smooth
        if (is_last := k == _MOST_IN_ALL - 1) or (
            k >= smoothing and (k - smoothing) % _CHECK_EVERY == 0
        ):
            before, earlier = earlier, noise.tolist()
            for item in range(count):
                if is_last or not earlier[item] < _SETTLED * before[item]:
                    settled.setdefault(item, (x[item], own[item], noise[item], left[item]))
            if len(settled) == count:
                break
    x, residual, noise, left = map(
        torch.stack, zip(*map(settled.__getitem__, range(count)), strict=True)
    )
    check_fit(residual, y)
    # A flat image has no scale but its level.
    deviation = _deviations(smooth).maximum(_FLAT * smooth.abs().flatten(1).amax(1))
    deviation = deviation.where(deviation > 0, 1)
    slope = magnitude(gradient(as_channels(smooth))).flatten(1).mean(1) / math.sqrt(x.shape[1])
    if weighting.level_rate < 2 * weighting.detail_rate:
        kept = left / added**2 / dot(probe, weighting.weigh(probe)).flatten()
        noise = noise * (kept / _ENOUGH_LEFT).clamp_max(1)
    signs = (
        _may_be_nonnegative(smooth, y, noise) if isinstance(weighting.A, Radon) else [False] * count
    )
    found = (
        scale.flatten() * torch.stack([noise, deviation, slope.maximum(_FLAT * deviation)])
    ).tolist()
    return list(map(Pilot, (x * scale.view(-1, *[1] * (x.ndim - 1))).split(1), *found, signs))


def _may_be_nonnegative(x: Tensor, y: Tensor, noise: Tensor) -> list[bool]:
    if x.is_complex():
        return [False] * len(x)
    low, high = y.flatten(1).aminmax(dim=1)
    planes = x.flatten(1, -3)
    least, most = (
        avg_pool2d(planes, [min(n, 5) for n in planes.shape[2:]], 1).flatten(1).aminmax(dim=1)
    )
    return (
        (low >= -6 * noise - _NEGATIVE_DATA * high) & (least > -_NEGATIVE_IMAGE * most)
    ).tolist()


def _deviations(x: Tensor) -> Tensor:
    return norms(x - x.mean(tuple(range(2, x.ndim)), keepdim=True)) / math.sqrt(x[0].numel())


def check_fit(residual: Tensor, y: Tensor) -> None:
    """A result that explains y much worse than a black image does has diverged."""
    scale = y.abs().amax(tuple(range(1, y.ndim)), keepdim=True).clamp_min(torch.finfo(y.dtype).tiny)
    if not (norms(residual / scale) <= 2 * norms(y / scale)).all():
        raise InputError(
            "the solver diverged: its result does not explain y. Check that A is linear and that "
            "the prior only denoises, and leave beta and eps to be chosen"
        )
