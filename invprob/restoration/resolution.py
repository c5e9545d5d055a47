"""Restoring a picture at the resolution that its data hold, and enlarging the result.

A large photograph under a wide blur has nothing left near its sampling rate, so a smaller copy
gives the same result for a fraction of the work.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from invprob.operators.field import with_kernels
from invprob.restoration.methods.rules import DOUBTFUL
from invprob.restoration.model import Observation, Restored
from invprob.restoration.steps import Outcome, Transformed
from invprob.restoration.tasks.convolution import kernels_of
from invprob.restoration.transforms import fill_gaps
from invprob.sensor.blurred import after_blur
from invprob.sensor.defects import clipped
from invprob.sensor.estimate import mend_photographs
from invprob.sensor.model import Noise
from invprob.support.memory import release_freed_blocks
from invprob.support.tensors import Map

# The factors that are considered, and the least side that they may leave of the picture.
_FACTORS, _LEAST_SIDE = (1.4, 1.7, 2.0, 2.4, 2.8, 3.4, 4.0), 640
# Lanczos's filter, down and up again, keeps detail below so many cycles a pixel of the small copy.
_PASSBAND, _LOBES = 0.42, 3
# The share of a Wiener filter's error that may be added by what is given up, set on simulations.
# With an exact model the prior recovers edges that such a filter cannot, so next to none may. Under
# a camera's grain or a doubtful kernel it does not, and it does better where the kernel is smaller.
_LOSS_IF_EXACT, _LOSS, _LOSS_IF_WIDE = 0.0005, 0.008, 0.2
# Resizing is a banded matrix, of which so many rows are made at a time.
_LINES_AT_ONCE = 64
# A kernel is wide if it keeps this side.
_WIDE = 22
# Grain counts from three times the noise of rounding to 8 bits.
_LEAST_GRAIN = 3 / 255 / 12**0.5


def reduce(item: Observation) -> Outcome:
    """A smaller copy, if that costs next to nothing.

    The noise that is given or reported is the picture's, and β and ε are the copy's.
    """
    blur, options, shape = item.degradation, item.options, item.y.shape[2:]
    is_possible = blur.boundary == "valid" and not item.model.is_counts
    if not is_possible or options.tile is not None or (factor := _reduction(item)) == 1:
        return item
    # Once reduced, a hot pixel would pass for light.
    mend_photographs(item.y, blur.kernel)
    field, noise = blur.kernel_field, options.noise and options.noise / factor
    smaller = reduced_kernel(blur.taps if field is None else field.kernels, factor)
    part = _reduced(fill_gaps([item])[0], factor)
    part = part.with_model(
        degradation=blur.with_blur(with_kernels(field, smaller) if field else smaller)
    )

    def back(result: Restored) -> Restored:
        model = replace(result.model, degradation=blur).with_sensor(
            noise=Noise(factor * result.model.sensor.noise.largest)
        )
        note = f"the picture holds no finer detail, so it was restored {factor:g} times smaller"
        return Restored(resized(result.x, shape), model.noting(note), result.settings)

    return Transformed([replace(part, options=replace(options, noise=noise))], back)


def _reduction(item: Observation) -> float:
    """The largest factor that gives up little of what a Wiener filter would recover."""
    blur, side = item.degradation, min(item.y.shape[2:])
    factors = [factor for factor in _FACTORS if side >= factor * _LEAST_SIDE]
    if not factors:
        return 1.0
    [(_, spectra)] = after_blur(item.y, item.known, [item.sensor], kernels_of([item]), [blur.error])
    is_exact = item.sensor.grain < _LEAST_GRAIN and blur.error < DOUBTFUL

    def is_harmless(factor: float) -> bool:
        if spectra is None:
            return False
        is_wide = blur.reach >= _WIDE * factor
        share = _LOSS_IF_EXACT if is_exact else _LOSS_IF_WIDE if is_wide else _LOSS
        lost = spectra.recovered[spectra.radius > _PASSBAND / factor].sum()
        return bool(lost < share * spectra.error.sum())

    return max(filter(is_harmless, factors), default=1.0)


def _reduced(item: Observation, factor: float) -> Observation:
    """A pixel is known only if all that it covers are, and clipped if most of them are."""
    shape = [round(side / factor) for side in item.y.shape[2:]]
    y, known, sensor = resized(item.y, shape), item.known, item.sensor
    if (highlights := clipped(item.y, sensor)) is not None and sensor.ceiling is not None:
        is_clipped = resized(highlights, shape, _box) > 0.5
        y.clamp_max_(sensor.ceiling).masked_fill_(is_clipped, sensor.ceiling)
    known = None if known is None else resized(known, shape, _box) > 0.999
    return replace(item, y=y, known=known).with_sensor(
        rounding=sensor.rounding / factor, grain=sensor.grain / factor, was_jpeg=False
    )


def reduced_kernel(kernel: Tensor, factor: float) -> Tensor:
    """The same blur between the pixels of the small copy: the kernel without its finer detail."""

    def along(side: int) -> Tensor:
        reach = int(side // 2 / factor) + _LOBES
        coarse, fine = torch.arange(-reach, reach + 1), torch.arange(side) - side // 2
        return _lanczos((coarse[:, None] - fine / factor).to(kernel))

    return along(kernel.shape[-2]) @ kernel @ along(kernel.shape[-1]).T


def _lanczos(distance: Tensor) -> Tensor:
    return distance.sinc() * (distance / _LOBES).sinc() * (distance.abs() < _LOBES)


def _box(distance: Tensor) -> Tensor:
    return ((distance > -0.5) & (distance <= 0.5)).to(distance.dtype)


def resized(image: Tensor, shape: Sequence[int], weight_at: Map = _lanczos) -> Tensor:
    """A batch over the same field, as Pillow resizes it. A mask gives the share that is true."""
    release_freed_blocks()
    image = image if image.is_floating_point() else image.float()
    # Rows are the quicker to mix, so the columns are mixed where there are fewest.
    for axis in (-2, -1) if shape[0] < image.shape[2] else (-1, -2):
        ratio = image.shape[axis] / shape[axis]
        width, lines = max(ratio, 1), image.movedim(axis, -2)
        image = image.new_empty(*lines.shape[:2], shape[axis], lines.shape[3])
        for first in range(
            0, shape[axis], step := _LINES_AT_ONCE if image.is_cpu else 16 * _LINES_AT_ONCE
        ):
            count = min(step, shape[axis] - first)
            start = max(int(first * ratio - _LOBES * width), 0)
            part = lines[:, :, start : int((first + count) * ratio + _LOBES * width) + 1]
            new, old = (torch.arange(n, device=image.device) + 0.5 for n in (count, part.shape[2]))
            weights = weight_at((old + (start - first * ratio) - ratio * new[:, None]) / width).to(
                image
            )
            image[:, :, first : first + count] = weights / weights.sum(1, keepdim=True) @ part
        image = image.movedim(-2, axis)
    return image.contiguous()
