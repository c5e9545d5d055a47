"""Restoring a picture at the resolution that its data hold, and enlarging the result.

A large photograph under a wide blur has nothing left near its sampling rate, so a smaller copy
gives the same result for a fraction of the work.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from PIL import Image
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
from invprob.support.threads import allowed_threads, in_parallel

# The factors that are considered, and the least side that they may leave of the picture.
_FACTORS, _LEAST_SIDE = (1.4, 1.7, 2.0, 2.4, 2.8, 3.4, 4.0), 640
# Lanczos's filter, down and up again, keeps detail below so many cycles a pixel of the small copy.
_PASSBAND, _LOBES = 0.42, 3
# The share of a Wiener filter's error that may be added by what is given up, set on simulations.
# With an exact model the prior recovers edges that such a filter cannot, so next to none may. Under
# a camera's grain or a doubtful kernel it does not, and it does better where the kernel is smaller.
_LOSS_IF_EXACT, _LOSS, _LOSS_IF_WIDE = 0.0005, 0.008, 0.2
# A kernel is wide if it keeps this side.
_WIDE = 22
# Grain counts from three times the noise of rounding to 8 bits.
_LEAST_GRAIN = 3 / 255 / 12**0.5


def reduce(item: Observation) -> Outcome:
    """A smaller copy, if that costs next to nothing. On a GPU it would cost more than it saves.

    The noise that is given or reported is the picture's, and β and ε are the copy's.
    """
    blur, options, shape = item.degradation, item.options, item.y.shape[2:]
    is_possible = item.y.is_cpu and blur.boundary == "valid" and not item.model.is_counts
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
    blur, factors = (
        item.degradation,
        [f for f in _FACTORS if min(item.y.shape[2:]) >= f * _LEAST_SIDE],
    )
    if not factors:
        return 1.0
    [(_, spectra)] = after_blur(item.y, item.known, [item.sensor], kernels_of([item]), [blur.error])
    is_exact = item.sensor.grain < _LEAST_GRAIN and blur.error < DOUBTFUL

    def is_harmless(factor: float) -> bool:
        if spectra is None:
            return False
        share = (
            _LOSS_IF_EXACT if is_exact else _LOSS_IF_WIDE if blur.reach >= _WIDE * factor else _LOSS
        )
        lost = spectra.recovered[spectra.radius > _PASSBAND / factor].sum()
        return bool(lost < share * spectra.error.sum())

    return max(filter(is_harmless, factors), default=1.0)


def _reduced(item: Observation, factor: float) -> Observation:
    """A pixel is known only if all that it covers are, and clipped if most of them are."""
    shape = [round(side / factor) for side in item.y.shape[2:]]
    y, known, sensor = resized(item.y, shape), item.known, item.sensor
    if (highlights := clipped(item.y, sensor)) is not None and sensor.ceiling is not None:
        is_clipped = resized(highlights, shape, Image.Resampling.BOX) > 0.5
        y.clamp_max_(sensor.ceiling).masked_fill_(is_clipped, sensor.ceiling)
    known = None if known is None else resized(known, shape, Image.Resampling.BOX) > 0.999
    return replace(item, y=y, known=known).with_sensor(
        rounding=sensor.rounding / factor, grain=sensor.grain / factor, was_jpeg=False
    )


def reduced_kernel(kernel: Tensor, factor: float) -> Tensor:
    """The same blur between the pixels of the small copy: the kernel without its finer detail."""

    def along(side: int) -> Tensor:
        reach = int(side // 2 / factor) + _LOBES
        coarse, fine = torch.arange(-reach, reach + 1), torch.arange(side) - side // 2
        distance = (coarse[:, None] - fine / factor).to(kernel)
        return distance.sinc() * (distance / _LOBES).sinc() * (distance.abs() < _LOBES)

    return along(kernel.shape[-2]) @ kernel @ along(kernel.shape[-1]).T


def resized(
    image: Tensor, shape: Sequence[int], how: Image.Resampling = Image.Resampling.LANCZOS
) -> Tensor:
    """A batch of one on the CPU, over the same field. A mask gives the share that is true."""

    def resize(channel: int) -> None:
        floats = Image.fromarray(image[0, channel].float().numpy())
        planes[0, channel].numpy()[:] = np.asarray(floats.resize((shape[1], shape[0]), how))

    release_freed_blocks()
    planes = image.new_empty(*image.shape[:2], *shape, dtype=torch.float32)
    list(in_parallel(resize, range(image.shape[1]), allowed_threads()))
    return planes.to(image.dtype) if image.is_floating_point() else planes
