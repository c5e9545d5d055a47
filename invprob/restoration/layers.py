"""Parts of a picture that are restored apart from it: its opacity, and its brightest lights.

The scenes are restored first. Their layers then go through the same task, under the same blur.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from invprob.restoration.highlights import steepest_edge
from invprob.restoration.model import Degradation, Model, Observation, Restored
from invprob.restoration.options import Options
from invprob.restoration.pipeline import Task, run
from invprob.restoration.steps import Batch, masks_of, stacked
from invprob.restoration.transforms import fill_gaps, sample_of
from invprob.sensor.filling import fill_coarsely
from invprob.sensor.model import Noise
from invprob.support.batches import map_alike
from invprob.support.statistics import largest_near, quantiles

# White is taken to be this many times the level that 95% of the values stay under. A range is
# high if its brightest light is as many times whiter still.
_HEADROOM = 4
# In white noise, the range between the quartiles is 1.4 times the median step between neighbours.
# In a scene it is far more.
_LEAST_STRUCTURE = 3
# No light lies where the picture is less than this share of white above the scene.
_LEAST_LIGHT = 0.25
# Beside a light or an opaque part, values under this share of it are its ringing.
_RINGING = 0.02
# Half a step of 8 bits: a layer has no noise of its own, but its edges are not exact.
_LAYER_NOISE = 0.5 / 255


def restore_with_lights(task: Task, items: Batch) -> list[Restored]:
    """Pictures of any dynamic range. If a picture's light is not negative, nor is its result."""
    ranges = map_alike(_dynamic_ranges, items, lambda item: item.key)
    splits = [_split(item, white) for item, (white, _) in zip(items, ranges, strict=True)]
    results = run(task, [scene for scene, _ in splits])
    for index, ((white, is_light), (_, lights)) in enumerate(zip(ranges, splits, strict=True)):
        x, model, settings = results[index]
        if white is not None and lights is not None:
            x = (x + _restored_lights(task, lights, items[index], model.degradation)) * white
            model = model.with_sensor(noise=Noise(model.sensor.noise.largest * white))
            settings = settings.scaled(white**2)
        results[index] = Restored(x.clamp_min_(0) if is_light else x, model, settings)
    return results


def _dynamic_ranges(batch: Batch) -> list[tuple[float | None, bool]]:
    """For each: white, if a few values are far above a scene; and whether it has no negative light.

    An empty sky with stars is no scene, and whole numbers have no room for such lights.
    """
    if batch[0].sensor.rounding:
        return [(None, False)] * len(batch)
    y, found = stacked(batch)[0], list[tuple[float | None, bool]]()
    columns = (
        quantiles(sample_of(y), [0.25, 0.75, 0.95]),
        *y.flatten(1).aminmax(dim=1, keepdim=True),
    )
    for index, (low, high, bright, least, most) in enumerate(torch.cat(columns, 1).tolist()):
        has_lights = min(y.shape[2:]) > 1 and 0 < _HEADROOM**2 * bright < most
        if has_lights and high - low >= _LEAST_STRUCTURE * _median_step(y[index]):
            found.append((_HEADROOM * bright, low >= 0))
        else:
            found.append((None, least >= 0))
    return found


def _median_step(picture: Tensor) -> float:
    rows = picture[:, :: max(1, picture.shape[1] // 64)]
    return float(quantiles(rows.diff().abs().flatten(), [0.5]))


def _split(item: Observation, white: float | None) -> tuple[Observation, Tensor | None]:
    """The scene at its own scale, with the lights as gaps in it; and those lights."""
    if white is None:
        return item, None
    noise, beta, blur = item.options.noise, item.options.beta, item.degradation
    options = replace(item.options, noise=noise and noise / white, beta=beta and beta / white**2)
    (item,) = fill_gaps([replace(item, y=item.y / white, options=options)])
    if not blur.mixes_pixels:
        return replace(item, y=item.y.clamp_max(1)), (item.y - 1).clamp_min(0)
    # A blurred light has a faint rim, and a reduced one may have a negative one.
    rim = max(blur.reach // 4, 2) if blur.scale == 1 else 1
    is_lit = largest_near(item.y.abs().amax(1, keepdim=True), rim) > 1
    (scene,) = fill_gaps([item.leaving_out(is_lit)])
    return scene, item.y - scene.y


def _restored_lights(task: Task, lights: Tensor, item: Observation, blur: Degradation) -> Tensor:
    """Lights on black. Sharpened ones keep their flux, and known ones their values."""
    known, top = None if blur.mixes_pixels else item.known, float(lights.max())
    if blur.is_nothing or (not blur.mixes_pixels and known is None):
        return lights
    x = top * _restored_layer(task, lights / top, known, blur, item.options)
    x *= interpolate(lights.amax(1, keepdim=True), x.shape[2:], mode="bilinear") > _LEAST_LIGHT
    x *= x > _RINGING * largest_near(x, math.ceil(blur.scale * blur.reach)).clamp_min(0)
    if known is not None:
        return lights.where(known, x)
    flux = lights.mean((2, 3), keepdim=True).clamp_min(0)
    return x * flux / x.mean((2, 3), keepdim=True).clamp_min(1e-30)


def restore_alphas(
    task: Task, alphas: Tensor, known: Tensor | None, items: Batch, results: Sequence[Restored]
) -> Tensor:
    """The opacities (B, 1, H, W), with gaps where not `known`, as their pictures were restored."""
    device, restored = items[0].y.device, []
    masks = masks_of(None if known is None else known.all(1, keepdim=True).to(device), len(items))
    for alpha, own, item, result in zip(alphas.split(1), masks, items, results, strict=True):
        restored.append(
            _restored_alpha(task, alpha.to(device), own, item, result.model.degradation)
        )
    return torch.cat(restored).cpu()


def _restored_alpha(
    task: Task, alpha: Tensor, known: Tensor | None, item: Observation, blur: Degradation
) -> Tensor:
    alpha = alpha if known is None else fill_coarsely(alpha, known).clamp(0, 1)
    least, most = float(alpha.min()), float(alpha.max())
    plain = interpolate(alpha, [round(blur.scale * n) for n in alpha.shape[2:]], mode="bilinear")
    is_changed = known is not None or (blur.mixes_pixels and not _is_cut_out(alpha, blur))
    if most - least < _LAYER_NOISE or blur.is_nothing or not is_changed:
        return plain
    x = _restored_layer(task, alpha.expand_as(item.y), known, blur, item.options).mean(1, True)
    x *= x > _RINGING
    # No blur leaves a pixel wholly clear, or wholly opaque, unless its surroundings were.
    is_extreme = (plain < _LAYER_NOISE) | (plain > 1 - _LAYER_NOISE)
    return plain.where(is_extreme, x.clamp(0, max(most, float(blur.scale == 1))))


def _is_cut_out(alpha: Tensor, blur: Degradation) -> bool:
    """Whether its edges are steeper than the blur could leave them, and so were made after it."""
    if blur.scale != 1 or (kernel := blur.central_kernel) is None:
        return False
    for axis in (-2, -1):
        steepest = steepest_edge(kernel, axis)
        if alpha.shape[axis] > 1 and alpha.diff(dim=axis).abs().max() > (1 + steepest) / 2 + 1e-3:
            return True
    return False


def _restored_layer(
    task: Task, values: Tensor, known: Tensor | None, blur: Degradation, asked: Options
) -> Tensor:
    """Values from 0 to 1 are moved to mid-grey, so that none is taken for a clipped light."""
    noise = _LAYER_NOISE if blur.scale == 1 and blur.mixes_pixels else 0.0
    plain = Options(asked.prior, asked.fidelity, noise, None, None, asked.iterations, asked.tile)
    return 2 * run(task, [Observation(values / 2 + 0.25, known, Model(blur), plain)])[0].x - 0.5
