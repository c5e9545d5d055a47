"""What deblurring and upscaling share: y = (k ∗ x)[offset::scale], on a batch of tiles."""

import math
import sys
from collections.abc import Hashable

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from invprob.operators.convolution import Blur, Downsample
from invprob.operators.covariance import WHITE, Covariance
from invprob.operators.field import field_within
from invprob.operators.transforms import fast_length
from invprob.restoration.model import Observation
from invprob.restoration.problem import Problem
from invprob.restoration.steps import Batch, stacked
from invprob.sensor.model import noise_spectra
from invprob.support.checks import check_choice

ALIGNMENTS = ("centre", "corner")
# Mirrored, repeated and zero borders need more steps than unknown ones, but not a full solve.
_STEPS_FOR_ASSUMED_BORDERS = 12
# Where more than this share of a tile is left out, its gaps take two steps an iteration.
_MANY_GAPS = 1 / 3


def first_sample(scale: float, align: str) -> float:
    """Where on the fine grid the first coarse pixel lies."""
    check_choice(align, "align", ALIGNMENTS)
    return (scale - 1) / 2 if align == "centre" else 0.0


def kernels_of(batch: Batch) -> Tensor:
    """(B or 1, K, h, w), for K channels or places of a field."""
    blurs = [item.degradation for item in batch]
    blurs = blurs[:1] if len(set(blurs)) == 1 else blurs
    return torch.stack([blur.taps.view(-1, *blur.taps.shape[-2:]) for blur in blurs])


def convolution_key(tile: Observation) -> Hashable:
    """Each place has its own part of a field, whose solver takes one noise spectrum."""
    place = (str(tile.window), tile.sensor.noise.profile) if tile.degradation.kernel_field else None
    return tile.gaps < _MANY_GAPS, tile.whole is None, place


def blur_problem(tiles: Batch) -> Problem:
    """Any tile but the whole has unknown borders, so x is larger than y. `finish` cuts it back."""
    (y, known), first, blur = stacked(tiles), tiles[0], tiles[0].degradation
    scale, taps, sides = int(blur.scale), blur.taps.shape[-2:], y.shape[2:]
    offset, light = int(first_sample(scale, blur.align)), first.sensor.light
    boundary = blur.boundary if first.whole is None else "valid"
    is_valid, kernels = boundary == "valid", kernels_of(tiles)
    shape = tuple(
        scale * (n - 1) + k if is_valid else scale * n for n, k in zip(sides, taps, strict=True)
    )

    def convolution() -> Downsample:
        return Downsample(kernels, shape, scale, boundary, offset=0 if is_valid else offset)

    least = 1 if first.gaps < _MANY_GAPS else 2
    steps = least if is_valid or boundary == "circular" else _STEPS_FOR_ASSUMED_BORDERS, sys.maxsize
    if blur.kernel_field:
        field = field_within(blur.kernel_field, first.window, first.whole or sides)
        # One step with the local spectra is within 0.1 dB of the exact solve.
        A: Downsample = Blur(field, shape, boundary)
        steps = 1, 1
    else:
        A = blur.derived((shape, boundary), convolution) if len(kernels) == 1 else convolution()
    covariance = _covariance(tiles, tuple(map(fast_length, shape)) if is_valid else sides, is_valid)
    top, left = ((k - 1) // 2 - offset if is_valid else 0 for k in taps)
    frame = ..., slice(top, top + scale * sides[0]), slice(left, left + scale * sides[1])
    y, margin = light.to_linear(y), math.ceil(max(taps) / 2 / scale) + 1
    wide = pad(y, (margin,) * 4, "replicate")
    wide = interpolate(wide, scale_factor=scale, mode="bicubic") if scale > 1 else wide
    start = scale * margin + (scale - 1) // 2 - offset
    x0 = wide.narrow(2, start - top, shape[0]).narrow(3, start - left, shape[1])
    return Problem(
        *(A, y, x0.contiguous(), covariance if known is None else covariance.leaving_out(known)),
        finish=lambda x: light.to_stored(x[frame]),
        gram_steps=steps,
        has_unlike_channels=kernels.shape[1] > 1 and not blur.kernel_field,
    )


def _covariance(tiles: Batch, grid: tuple[int, ...], is_valid: bool) -> Covariance:
    blur, noises = tiles[0].degradation, [tile.sensor.noise for tile in tiles]
    # A spectrum, even a flat one, spares a separable kernel its SVDs, which cost more here.
    if noises[0].is_white and (blur.kernel_field or blur.scale > 1 or not is_valid):
        return WHITE
    if len({noise.profile for noise in noises}) > 1:
        return Covariance.of_spectra(noise_spectra(noises, grid), grid)
    return blur.derived(
        (grid, noises[0].profile),
        lambda: Covariance.of_spectra(noise_spectra(noises[:1], grid), grid),
    )
