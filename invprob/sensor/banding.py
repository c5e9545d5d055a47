"""Banding: a random offset of each row or column, which a sensor's readout adds to its noise.

The median step from one line to the next is Δo + e, for the offsets o. Each quarter of the lines'
length has its own e, from the scene and the noise, so their agreement gives the variances of both.
A Wiener filter then estimates o. The scene's own long edges are few, and are clipped away.
"""

import torch
from torch import Tensor
from torch.fft import irfft, rfft, rfftfreq
from torch.nn.functional import pad

from invprob.support.statistics import quantiles, robust_sigma

_LEAST_SIDE, _MOST_SAMPLES, _PARTS = 64, 512, 4
# Banding must have this many times the variance of the medians' error, and at most so many times
# that of a pixel's noise. A stronger pattern is the scene's.
_CLEAR, _STRONGEST = 3, 4
# Slower changes than about 2π/√this lines are the scene's, in all quarters alike.
_SLOW = 0.1
# Steps between independent offsets have these correlations at lags of 1 and 2. Those of blinds or
# waves do not.
_CORRELATIONS, _TOLERANCE = (-0.5, 0.0), 0.3


def remove_banding(y: Tensor) -> None:
    """From pictures (B, C, H, W), in place."""
    views = (y, y.mT) if min(y.shape[2:]) >= _LEAST_SIDE else ()
    # A band of a large picture tells whether the rest is worth reading.
    bands = [
        v[:, :, max(v.shape[2] - _MOST_SAMPLES, 0) // 2 :][:, :, :_MOST_SAMPLES] for v in views
    ]
    if not views or not torch.stack([_examined(band)[0] for band in bands]).any():
        return
    for lines, band in zip(views, bands, strict=True):
        is_banded, (_, steps, ratio) = _examined(band)[0], _examined(lines)
        lines.sub_(_offsets(steps, ratio).where(is_banded[..., None], 0)[..., None])


def _examined(lines: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each plane: whether it is banded, its common steps, and the Wiener filter's ratio."""
    stride = -(-lines.shape[3] // _MOST_SAMPLES)
    steps = lines[..., ::stride].diff(dim=2)
    parts = steps[..., : steps.shape[3] // _PARTS * _PARTS].unflatten(3, (_PARTS, -1))
    medians = quantiles(parts, [0.5])[..., 0]
    common = quantiles(medians, [0.5])[..., 0]
    error = robust_sigma(medians.diff().flatten(2)) ** 2 / (2 * _PARTS)
    size = robust_sigma(common)
    common = common.where(common.abs() < 4 * size[..., None], 0)
    variance = size**2 - error
    pixel = robust_sigma((steps[:, :, ::8] - common[:, :, ::8, None]).flatten(2)) ** 2
    is_banded = (variance > _CLEAR * error) & (variance < _STRONGEST * pixel)
    for lag, expected in enumerate(_CORRELATIONS, 1):
        found = (common[..., lag:] * common[..., :-lag]).sum(2) / common.square().sum(2)
        is_banded &= (found - expected).abs() < _TOLERANCE
    return is_banded, common, 2 * error / variance.clamp_min(1e-20) + _SLOW


def _offsets(steps: Tensor, ratio: Tensor) -> Tensor:
    """The o that minimises ‖Δo − steps‖² + ratio·‖o‖², through its mirrored extension."""
    profile = pad(steps.cumsum(2), (1, 0))
    length = 2 * profile.shape[2]
    gain = (2 * (torch.pi * rfftfreq(length, device=steps.device)).sin()) ** 2
    spectrum = rfft(torch.cat([profile, profile.flip(2)], 2)) * gain / (gain + ratio[..., None])
    offsets: Tensor = irfft(spectrum, length)[..., : length // 2]
    return offsets
