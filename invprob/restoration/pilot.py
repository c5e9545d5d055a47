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

from invprob.operators.base import LinearOperator
from invprob.operators.covariance import WHITE
from invprob.operators.radon import Radon
from invprob.priors.tv import TV, WEIGHT
from invprob.priors.tv.tensor import gradient, magnitude
from invprob.restoration.weighting import Weighting, weighting_of
from invprob.support.errors import InputError
from invprob.support.momentum import momenta
from invprob.support.tensors import as_channels, dot

# The ramp levels off above this many cycles a pixel. Higher converges sooner, but lets in more
# noise: in simulated scans 0.03 needed twice the iterations, and 0.3 lost up to 0.8 dB.
_RAMP_CORNER = 0.08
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
_FLAT, _LEAST_EPS = 1e-4, 1e-3


@dataclass(frozen=True)
class Pilot:
    """What the first restoration found.

    Attributes:
        noise: The deviation in y, or in each part of a complex y.
        deviation: That of the image about its mean.
        slope: The mean length of the image's gradient.
        is_nonnegative: Whether the image is an attenuation, which cannot be negative.
    """

    weighting: Weighting
    x: Tensor
    noise: float
    deviation: float
    slope: float
    is_nonnegative: bool

    @property
    def squared_norm(self) -> float:
        """‖A‖², or with the ramp the largest eigenvalue of AAᵀ that the ramp leaves."""
        return ramp_loading(self.weighting.A) or self.weighting.lipschitz

    @property
    def least_eps(self) -> float:
        """Below this, a few steps of conjugate gradients in float32 gain nothing."""
        return _LEAST_EPS * self.weighting.measured_rate * self.squared_norm


def ramp_loading(A: LinearOperator) -> float | None:
    """For a CT scan, the ε at which the ramp levels off: AAᵀ's value at that frequency."""
    if not isinstance(A, Radon):
        return None
    return A.out_shape[0] / (math.pi * _RAMP_CORNER * A.geometry.spacing)


def best_weighting(A: LinearOperator, y: Tensor, eps: float | None = None) -> Weighting:
    """With the ramp for a CT scan, and otherwise with W = I."""
    loading = ramp_loading(A)
    return weighting_of(A, y, A.preconditioner(eps or loading, y, WHITE) if loading else None)


def iterations_for(weighting: Weighting) -> int:
    return min(max(round(_ITERATIONS / math.sqrt(weighting.detail_rate)), _FEWEST), _MOST)


def run_pilot(weighting: Weighting, y: Tensor) -> Pilot:
    """For a batch of one."""
    y = y * weighting.measured
    scale = float(y.abs().max()) or 1.0
    y, probe = y / scale, weighting.probe(y)
    added = _PROBE * (dot(y, y).squeeze() / y.numel()).sqrt().clamp_min(_PROBE)
    twins = torch.cat([y, y + added * probe])
    count, prior = iterations_for(weighting), TV(steps=7).for_run()
    smoothing, earlier = round(_SMOOTHING_RUN * count), math.inf
    x = ahead = smooth = weighting.step(weighting.weigh(twins))
    for k, momentum in enumerate(momenta(_MOST_IN_ALL)):
        residual = weighting.A(ahead) - twins
        weighted = weighting.weigh(residual)
        left = dot(residual.diff(dim=0), weighted.diff(dim=0)).clamp_min(torch.finfo(y.dtype).tiny)
        noise = (added * (dot(residual[:1], weighted[:1]) / left).sqrt()).nan_to_num(0, 0).squeeze()
        threshold = (1 if k < smoothing else _FITTING) * weighting.noise_gain * noise
        share = _FIRST_SHARE * _SHARE_FALL ** (k / smoothing)
        least = share * weighting.measured_rate * _deviation(x[:1]).nan_to_num(0, 0)
        sigma = (torch.maximum(threshold, least) / WEIGHT).sqrt()
        previous, x = x, prior(ahead - weighting.step(weighted), sigma)
        ahead, smooth = torch.lerp(x, previous, -momentum), x[:1] if k < smoothing else smooth
        if k >= smoothing and (k - smoothing) % _CHECK_EVERY == 0:
            if not float(noise) < _SETTLED * earlier:
                break
            earlier = float(noise)
    check_fit(residual[:1], twins[:1])
    # A flat image has no scale but its level.
    deviation = max(float(_deviation(smooth)), _FLAT * float(smooth.abs().max())) or 1.0
    slope = float(magnitude(gradient(as_channels(smooth))).mean()) / math.sqrt(x.shape[1])
    slope, level = max(slope, _FLAT * deviation), float(noise)
    if weighting.level_rate < 2 * weighting.detail_rate:
        level *= min(float(left / added**2 / dot(probe, weighting.weigh(probe))) / _ENOUGH_LEFT, 1)
    is_attenuation = isinstance(weighting.A, Radon) and _may_be_nonnegative(smooth, twins, level)
    return Pilot(
        weighting, scale * x[:1], scale * level, scale * deviation, scale * slope, is_attenuation
    )


def _may_be_nonnegative(x: Tensor, y: Tensor, noise: float) -> bool:
    if x.is_complex() or y.min() < -6 * noise - _NEGATIVE_DATA * y.max():
        return False
    smooth = avg_pool2d(x, (min(x.shape[2], 5), min(x.shape[3], 5)), 1)
    return bool(smooth.min() > -_NEGATIVE_IMAGE * smooth.max())


def _deviation(x: Tensor) -> Tensor:
    varying = x - x.mean(tuple(range(2, x.ndim)), keepdim=True)
    return (dot(varying, varying).sum() / x.numel()).sqrt()


def check_fit(residual: Tensor, y: Tensor) -> None:
    """A result that explains y much worse than a black image does has diverged."""
    residual, y = as_channels(residual), as_channels(y)
    scale = y.abs().max().clamp_min(torch.finfo(y.dtype).tiny)
    if not (residual / scale).norm() <= 2 * (y / scale).norm():
        raise InputError(
            "the solver diverged: its result does not explain y. Check that A is linear and that "
            "the prior only denoises, and leave beta and eps to be chosen"
        )
