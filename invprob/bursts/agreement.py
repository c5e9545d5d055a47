"""Where a frame shows what it is expected to, and so may be used."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from invprob.sensor.model import Noise, brightness_of, noise_maps
from invprob.support.statistics import block_means, largest_near, quantiles

# Over 6×6 pixels the residual's mean square, and over 10×10 its squared mean, seldom exceed so
# many times their median by chance.
_FINE, _COARSE = 2.4, 9.0
# A frame's residual may be up to so many times what the reference's noise explains.
_MOST_EXCESS = 4.0
# As shares of white: the least noise, and by how much the light may differ between frames.
_LEAST_NOISE, _DRIFT = 1 / 255, 3 / 255


def variances(picture: Tensor, noise: Noise) -> Tensor:
    """(1, 1, H/2, W/2): that of the noise at each place."""
    brightness = brightness_of(picture)
    if noise.counts:
        gain, offset, read_noise = (own := noise.counts[0]).gain, own.offset, own.read_noise
        variance = (gain * (brightness - offset) + read_noise**2).clamp_min(0) / gain**2
    elif noise.growth:
        variance = (noise_maps([noise], picture)[:, :1] * noise.largest / noise.level) ** 2
    else:
        variance = torch.full_like(brightness, noise.level**2)
    return variance + _LEAST_NOISE**2


def agreement(residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Weights (1, 1, H, W) from 0 to 1, and how many times `variance` the residual has there.

    `variance` is at half the size. Where the residual (1, C, H, W) is NaN, the weight is 0.
    """
    scaled = block_means(residual, 2) * (4 / variance).sqrt()
    is_missing = ~scaled.sum(1, keepdim=True).isfinite()
    scaled = scaled.nan_to_num_(0, 0, 0)
    fine = avg_pool2d(scaled.square().mean(1, keepdim=True), 3, 1, 1, False, False)
    coarse = avg_pool2d(scaled, 5, 1, 2, divisor_override=5).square().mean(1, keepdim=True)
    middle = [1 - (1 - float(is_missing.float().mean())) / 2]
    usual, usual_coarse = (quantiles(each.flatten()[::7], middle) for each in (fine, coarse))
    usual = usual.clamp(0.8, _MOST_EXCESS)
    usual_coarse = usual_coarse.clamp(0.6 * usual, _MOST_EXCESS * usual)
    excess = (
        torch.maximum(
            fine / (_FINE * usual), coarse / (_COARSE * usual_coarse + 100 * _DRIFT**2 / variance)
        )
        - 1
    )
    weights = (1 - largest_near(excess, 1).clamp(0, 1)) ** 2
    weights = interpolate(weights, residual.shape[2:], mode="bilinear")
    return weights * residual.sum(1, keepdim=True).isfinite(), usual
