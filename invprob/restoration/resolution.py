"""Restoring a picture at the resolution that its data hold, and enlarging the result.

A large photograph under a wide blur has nothing left near its sampling rate, so a smaller copy
gives the same result for a fraction of the work.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from invprob.restoration.observation import Observation
from invprob.restoration.rules import DOUBTFUL
from invprob.sensor.blurred import after_blur
from invprob.sensor.defects import clipped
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


def reduction(seen: Observation, kernel: Tensor, kernel_error: float) -> float:
    """The largest factor that costs next to nothing; 1 if there is none.

    On a GPU, the copies would cost more than they save.
    """
    factors = [f for f in _FACTORS if seen.y.is_cpu and min(seen.y.shape[2:]) >= f * _LEAST_SIDE]
    if not factors:
        return 1.0
    _, spectra = after_blur(seen.y, seen.known, seen.sensor, kernel, kernel_error)
    is_exact = seen.sensor.grain < _LEAST_GRAIN and kernel_error < DOUBTFUL

    def is_harmless(factor: float) -> bool:
        if spectra is None:
            return False
        is_wide = max(kernel.shape[-2:]) >= _WIDE * factor
        share = _LOSS_IF_EXACT if is_exact else _LOSS_IF_WIDE if is_wide else _LOSS
        lost = spectra.recovered[spectra.radius > _PASSBAND / factor].sum()
        return bool(lost < share * spectra.error.sum())

    return max(filter(is_harmless, factors), default=1.0)


def reduced(seen: Observation, factor: float) -> Observation:
    """A pixel is known only if all that it covers are, and clipped if most of them are."""
    shape = [round(side / factor) for side in seen.y.shape[2:]]
    y, known, sensor = resized(seen.y, shape), seen.known, seen.sensor
    if (highlights := clipped(seen.y, sensor)) is not None and sensor.ceiling is not None:
        is_clipped = resized(highlights, shape, Image.Resampling.BOX) > 0.5
        y.clamp_max_(sensor.ceiling).masked_fill_(is_clipped, sensor.ceiling)
    known = None if known is None else resized(known, shape, Image.Resampling.BOX) > 0.999
    smaller = dataclasses.replace(seen, y=y, known=known)
    return smaller.with_sensor(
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
