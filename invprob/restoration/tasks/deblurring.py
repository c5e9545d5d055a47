"""Undoing a blur whose kernel, or field of kernels, is given or must first be found."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from invprob.blind import find_kernel
from invprob.blind.photograph import LEAST_SIDE
from invprob.blind.suitability import doubts_about
from invprob.restoration import confidence, transforms
from invprob.restoration.highlights import (
    has_bright_lights,
    has_steep_rims,
    without_excess,
    without_outline,
)
from invprob.restoration.methods import splitting
from invprob.restoration.model import Observation
from invprob.restoration.pipeline import Task
from invprob.restoration.problem import Problem
from invprob.restoration.region import Region
from invprob.restoration.resolution import reduce
from invprob.restoration.steps import (
    Batch,
    Outcome,
    Outcomes,
    Step,
    each,
    solved,
    stacked,
    then,
    with_values,
)
from invprob.restoration.tasks.convolution import blur_problem, convolution_key, kernels_of
from invprob.restoration.tiles import fast_side
from invprob.restoration.tone import are_srgb
from invprob.sensor.blurred import after_blur
from invprob.sensor.borders import inside_bars
from invprob.sensor.defects import clipped
from invprob.sensor.estimate import dark_field_noise, estimate_sensors, mend_photographs
from invprob.sensor.light import LEANINGS, SRGB, named_light
from invprob.sensor.model import Noise
from invprob.support.batches import map_alike
from invprob.support.checks import check_count, sides
from invprob.support.errors import InputError
from invprob.support.windows import Window, busiest_windows

# An estimated kernel's error gathers at the strongest edges, which the mean spectrum understates.
_LEAST_NOISE = 0.45 / 255
# A smaller share of clipped values does not repay the slower solve.
_LEAST_CLIPPED = 5e-5
# The sides of the crops on which a given kernel is checked, and the tone curve is tried.
_KERNEL_CROP, _TONE_CROP = 360, 200
_COUNTS = "this looks like photon counts on a dark field, which `deconvolve` restores better"


@dataclass(frozen=True)
class Search:
    """For an unknown blur. `size` bounds the kernel's side, and `force` overrules the verdict.

    With `may_vary`, a field is used where it serves better than one kernel.
    """

    size: int | None = None
    force: bool = False
    may_vary: bool = True

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count(self.size, "the kernel's size")


def finding_blur(search: Search, region: Region | None = None) -> list[Step]:
    """The first steps, after which each observation's `degradation` is known."""
    return [
        *([each(region.cut)] if region else []),
        transforms.as_grey,
        remove_bars,
        _estimate_sensor,
        transforms.split_mosaics,
        _recognise_counts,
        each(partial(_find_blur, search)),
    ]


def deblurring(search: Search, region: Region | None = None) -> Task:
    steps = [
        *finding_blur(search, region),
        each(_settle_special_cases),
        transforms.split_fourth_band,
        transforms.unwrap,
        each(reduce),
        transforms.fill_gaps,
        _leave_out_defects,
        transforms.measure_contrast,
        _estimate_noise_and_light,
        splitting.tune,
    ]
    return Task(steps, photograph_problem, _tile_key)


def remove_bars(batch: Batch) -> Outcomes:
    """Plain bars were put around a picture after it was blurred, and come back as they were."""

    def inside(item: Observation, frame: Window) -> Outcome:
        part, blur = item.within(frame), item.degradation
        is_given = not blur.is_estimated
        fits = blur.boundary == "valid" and not _is_too_small(part) if is_given else True
        if part.y.shape == item.y.shape or not fits:
            return item

        def framed(x: Tensor) -> Tensor:
            item.y[(..., *frame)] = x
            return item.y

        blur = blur.within(frame, item.y.shape) if is_given else blur
        return then(part.with_model(degradation=blur), framed)

    return list(map(inside, batch, inside_bars(stacked(batch)[0])))


def _is_too_small(item: Observation) -> bool:
    return any(map(int.__gt__, item.degradation.taps.shape[-2:], item.y.shape[2:]))


def _estimate_sensor(batch: Batch) -> Batch:
    sensors = estimate_sensors(*stacked(batch), batch[0].sensor.rounding)
    return [item.with_model(sensor=sensor) for item, sensor in zip(batch, sensors, strict=True)]


def _recognise_counts(batch: Batch) -> Batch:
    """The noise of the bright parts sets the strength: the dark ones would ask for next to none."""
    if batch[0].degradation.kernel_field:
        return batch
    levels = dark_field_noise(
        stacked(transforms.fill_gaps(batch))[0], [item.sensor for item in batch]
    )
    return [
        item if level is None else item.with_sensor(noise=Noise(level)).with_model(is_counts=True)
        for item, level in zip(batch, levels, strict=True)
    ]


def _find_blur(search: Search, item: Observation) -> Observation:
    blur = item.degradation
    if blur.kernel is not None:
        return item.with_model(is_counts=False) if blur.is_estimated else item
    if item.model.is_counts and not search.force:
        return item.with_model(degradation=blur.with_blur([[1.0]], notes=(_COUNTS,)))
    known, y = (
        None if item.known is None else item.known[0].all(0),
        transforms.fill_gaps([item])[0].y,
    )
    found = find_kernel(y, known, search.size, search.force, search.may_vary)
    kernel = found.field or (found.kernel if found.verdict == "blurred" else [[1.0]])
    blur = blur.with_blur(kernel, error=found.error, notes=(found.reason,) * bool(found.reason))
    return item.with_model(degradation=blur, is_counts=False)


def _settle_special_cases(item: Observation) -> Outcome:
    """A picture with no blur is its own result, and counts come back with no negative value."""
    blur = item.degradation
    if blur.is_nothing:
        return solved(transforms.fill_gaps([item])[0].y, item)
    if item.model.is_counts:
        exact = item.with_model(degradation=replace(blur, error=0.0) if blur.error else blur)
        return then(exact.noting(_COUNTS), _without_dark_rings)
    if not item.options.checks_kernel or blur.is_estimated or blur.kernel_field:
        return item
    (crop,) = _busiest_crops([item], _KERNEL_CROP)
    return item.noting(*doubts_about(blur.taps, crop.y)) if crop.known is None else item


def _without_dark_rings(x: Tensor) -> Tensor:
    lit, space = x.clamp_min(0), (2, 3)
    flux = x.sum(space, keepdim=True).clamp_min(0)
    return lit * flux / lit.sum(space, keepdim=True).clamp_min(1e-30)


def _busiest_crops(batch: Batch, side: int) -> Batch:
    reach = batch[0].degradation.reach
    windows = busiest_windows(stacked(batch)[0], fast_side(max(side, 3 * reach), reach - 1))
    return list(map(Observation.tile, batch, windows))


def _leave_out_defects(batch: Batch) -> Batch:
    """Hot and clipped pixels, which no blur explains."""
    if _is_too_small(first := batch[0]):
        raise InputError(
            f"the kernel ({sides(first.degradation.taps.shape[-2:])}) is larger than the image "
            f"({sides(first.y.shape[2:])}); give a smaller kernel"
        )

    def without_hot_pixels(alike: Batch) -> Batch:
        hot = mend_photographs(y := stacked(alike)[0], alike[0].degradation.kernel)
        masks = [None] * len(y) if hot is None else hot.split(1)
        return list(map(Observation.leaving_out, with_values(alike, y), masks))

    def without_highlights(item: Observation) -> Observation:
        highlights = clipped(item.y, item.sensor)
        if highlights is None or highlights.count_nonzero() < _LEAST_CLIPPED * item.y.numel():
            return item.with_sensor(ceiling=None)
        return item.leaving_out(highlights)

    return list(
        map(without_highlights, map_alike(without_hot_pixels, batch, lambda item: item.degradation))
    )


def _estimate_noise_and_light(batch: Batch) -> Batch:
    """Where the caller leaves the light open, the noise is read again if sRGB fits better."""
    asked = batch[0].options.light
    batch = estimate_noise([item.with_sensor(light=named_light(asked)) for item in batch])
    if asked not in LEANINGS or batch[0].model.is_counts:
        return batch
    crops = _busiest_crops(batch, _TONE_CROP)
    test = partial(are_srgb, most_cost=LEANINGS[asked])
    found = map_alike(test, crops, lambda crop: (crop.key, convolution_key(crop)))
    batch, chosen = list(batch), [index for index, is_srgb in enumerate(found) if is_srgb]
    if chosen := [index for index in chosen if batch[index].model.is_noisier_than(0.0)]:
        again = estimate_noise([batch[index].with_sensor(light=SRGB) for index in chosen])
        for index, item in zip(chosen, again, strict=True):
            batch[index] = item
    return batch


def estimate_noise(batch: Batch) -> Batch:
    if batch[0].model.is_counts:
        return [item.with_noise(item.sensor.noise) for item in batch]
    errors = [item.degradation.error for item in batch]
    found = after_blur(*stacked(batch), [item.sensor for item in batch], kernels_of(batch), errors)
    return [
        item.with_noise(replace(noise, level=max(noise.level, _LEAST_NOISE * (error > 0))))
        for item, (noise, _), error in zip(batch, found, errors, strict=True)
    ]


def _tile_key(tile: Observation) -> Hashable:
    """A tile that may hold lights beyond white is fitted on its own."""
    return convolution_key(tile), tile.sensor.ceiling, _may_be_clipped(tile) and id(tile)


def _may_be_clipped(tile: Observation) -> bool:
    return tile.sensor.ceiling is not None and tile.known is not None


def photograph_problem(
    tiles: Batch, blend: Callable[[confidence.Change], Tensor] = confidence.blended
) -> Problem:
    """The light beyond the sensor's ceiling is taken out of y, and put back by `finish`.

    Under a kernel with an error, `blend` then weighs the result against the photograph.
    """
    problem, excess = blur_problem(tiles), None
    blur, sensor, observed = tiles[0].degradation, tiles[0].sensor, stacked(tiles)[0]
    if _may_be_clipped(tiles[0]):
        problem, excess = _without_bright_lights(problem, tiles[0])

    def finish(x: Tensor) -> Tensor:
        picture = problem.finish(x if excess is None else x + excess)
        picture = picture if sensor.ceiling is None else picture.clamp_max(sensor.ceiling)
        if excess is not None and not blur.error:
            picture = without_outline(picture, observed, problem.finish(excess), blur.reach)
        if not blur.error or min(picture.shape[2:]) < LEAST_SIDE:
            return picture
        data = observed if excess is None else sensor.light.to_stored(problem.y)
        misfit = problem.covariance.keep_known(
            data - sensor.light.to_stored(problem.A(x.clamp_min(0)))
        )
        noises, errors = zip(
            *((t.sensor.noise.level, t.degradation.error) for t in tiles), strict=True
        )
        return blend(confidence.Change.of(observed, picture, misfit, blur.reach, noises, errors))

    return replace(problem, finish=finish)


def _without_bright_lights(problem: Problem, tile: Observation) -> tuple[Problem, Tensor | None]:
    highlights, light = clipped(tile.y, tile.sensor), tile.sensor.light
    if highlights is None or tile.known is None or not highlights.any():
        return problem, None
    white, known = (
        float(light.to_linear(torch.tensor(tile.sensor.ceiling))),
        highlights | tile.known,
    )
    data = problem.A, problem.y / white, problem.x0 / white, known, highlights
    # Under a doubtful kernel, a steep rim may only show that the kernel is too wide.
    is_steep = not tile.degradation.error and has_steep_rims(
        data[1], highlights, tile.degradation.taps
    )
    if not (is_steep or has_bright_lights(*data)):
        return problem, None
    y, excess = without_excess(*data, tile.degradation.error)
    covariance = problem.covariance.knowing(None if known.all() else known)
    return replace(
        problem, y=light.to_linear(light.to_stored(white * y)), covariance=covariance
    ), white * excess
