"""Merging frames. The observation is the reference, and its degradation has the others."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.blind import shapes
from invprob.bursts.frames import Frame
from invprob.bursts.kernels import fitted_kernels
from invprob.bursts.registration import pyramid, registered, small_copy
from invprob.operators.convolution import Blur
from invprob.restoration import transforms
from invprob.restoration.model import Degradation, Observation, Restored
from invprob.restoration.pipeline import Task, run
from invprob.restoration.progress import Counter
from invprob.restoration.tasks.averaging import averaged, readings
from invprob.restoration.tasks.deblurring import Search, deblurring
from invprob.restoration.tasks.denoising import DENOISING, estimate_sharp_noise
from invprob.restoration.tasks.multiframe import scene_around, solved_jointly
from invprob.sensor.defects import has_mosaic
from invprob.support.errors import InputError
from invprob.support.threads import allowed_threads, in_parallel
from invprob.support.windows import busiest_windows

# Beside a sharp reference, frames with this share of its sharpness need no kernels.
_SHARP_ENOUGH = 0.7
# Two kernels are the same if the cosine between them is above this.
_ALIKE = 0.8
# Of blurred frames, so many of the sharpest are used beside the reference.
_MOST_BLURRED = 15
# Kernels are first found on a crop of this side, and up to at least this radius.
_CROP, _LEAST_RADIUS = 512, 20


def merged(item: Observation) -> Restored:
    if any(has_mosaic(item.y)):
        raise InputError("the frames are Bayer mosaics, which cannot be moved; demosaic them first")
    (item,) = estimate_sharp_noise(transforms.measure_contrast(transforms.fill_gaps([item])))
    x, model, _ = _alone(item, deblurring(Search()), Degradation(is_estimated=True))
    found, blur = model.degradation, item.degradation
    plain = partial(averaged if blur.scale == 1 else solved_jointly, item)
    are_alike = statistics.median(frame.sharpness for frame in blur.frames) > _SHARP_ENOUGH
    if found.is_nothing and are_alike:
        del x
        return plain()
    sharpest = sorted(blur.frames, key=lambda frame: -frame.sharpness)[:_MOST_BLURRED]
    blurred = _with_frames(replace(item, start=x).with_sensor(light=model.sensor.light), sharpest)
    side = 2 * min(max(_LEAST_RADIUS, found.reach), min(x.shape[2:]) // 6) + 1
    kernels = flat = x.new_full((1 + len(sharpest), side, side), side**-2)
    if not found.is_nothing:
        kernels = _fitted_on_a_crop(blurred, flat)
        if _is_a_false_blur(found.central_kernel, kernels[1:]):
            return plain()
    # The reference is sharp, whatever the search said, if one tap has most of its kernel.
    if found.is_nothing or kernels[0].max() > 0.7:
        blurred = replace(blurred, start=_alone(item, DENOISING, Degradation()).x)
        kernels = _fitted_on_a_crop(blurred, flat)
    return solved_jointly(_with_kernels(blurred, kernels))


def _alone(item: Observation, task: Task, blur: Degradation) -> Restored:
    copy = replace(item, y=item.y.clone(), options=replace(item.options, counter=Counter()))
    return run(task, [copy.with_model(degradation=blur)])[0]


def _with_frames(item: Observation, frames: Iterable[Frame], **changes: Any) -> Observation:
    return item.with_model(degradation=replace(item.degradation, frames=tuple(frames), **changes))


def _is_a_false_blur(found: Tensor | None, of_others: Tensor) -> bool:
    """No two frames share a shake. All may share a blur that fills its circle, as a lens's does."""
    assert found is not None
    spread = shapes.spread(found := found.cpu().float())
    is_optical = spread > 0.8 and 4 * math.pi * spread**2 * float(found.square().sum()) < 2.5
    likenesses = [shapes.similarity(found, kernel) for kernel in of_others.cpu()]
    return not is_optical and statistics.median(likenesses) > _ALIKE


def _with_kernels(item: Observation, kernels: Tensor) -> Observation:
    """Each frame is registered again, against the scene under its own blur."""
    frames, scene = item.degradation.frames, scene_around(item, r := shapes.radius(kernels))

    def again(k: int) -> Frame:
        blurred = Blur(kernels[1 + k], scene.shape[2:], "valid")(scene)
        small = small_copy(item.sensor.light.to_stored(blurred))
        return registered(frames[k].values, small, pyramid(small)) or frames[k]

    moved = list(in_parallel(again, range(len(frames)), allowed_threads() * scene.is_cpu))
    kernels = _fitted_on_a_crop(_with_frames(item, moved), kernels)
    # Elsewhere in the picture a kernel may reach a little further.
    used = (shapes.thresholded(kernels, 0.2).sum(0).nonzero() - r).abs().max()
    kernels = pad(kernels, (min(round(1.1 * int(used)) + 2 - r, 0),) * 4)
    moved = [replace(frame, kernel=k) for frame, k in zip(moved, kernels[1:], strict=True)]
    return _with_frames(item, moved, kernel=kernels[0])


def _fitted_on_a_crop(item: Observation, kernels: Tensor) -> Tensor:
    tile = item.tile(busiest_windows(item.y, max(_CROP, 8 * (r := shapes.radius(kernels))))[0])
    frames = torch.cat([tile.y, *readings(tile)])
    weights = frames.sum(1, keepdim=True).isfinite().to(frames)
    frames, x = item.sensor.light.to_linear(frames.nan_to_num(0, 0, 0)), scene_around(tile, r)
    return fitted_kernels(x, frames, weights, fitted_kernels(x, frames, weights, kernels))
