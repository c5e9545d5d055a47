"""Parts of a picture that are restored apart from it: its opacity, and its brightest lights."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d, pad

from invprob.restoration.filling import fill_coarsely, with_gaps_filled
from invprob.restoration.methods.base import Method
from invprob.restoration.observation import Observation, sample_of
from invprob.restoration.pipeline import Outcome, restore_one
from invprob.restoration.progress import Progress
from invprob.restoration.requests import Request
from invprob.restoration.tasks.base import Task
from invprob.sensor.model import Noise, Sensor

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


def restore_in_layers(
    task: Task, method: Method, seen: Observation, request: Request, progress: Progress | None
) -> Outcome:
    """`restore_one`, for a picture of any dynamic range. If its light is not negative, nor is x.

    A caller who gives β gets the minimum of the cost as it is.
    """
    if request.beta is not None or seen.sensor.rounding:
        return restore_one(task, method, seen, request, progress)
    white = _white_below_lights(seen)
    is_light = bool((seen.y.min() if white is None else sample_of(seen.y).quantile(0.25)) >= 0)
    if white is None:
        outcome = restore_one(task, method, seen, request, progress)
    else:
        outcome = _restore_lights_apart(task, method, seen, request, progress, white)
    return dataclasses.replace(outcome, x=outcome.x.clamp_min_(0)) if is_light else outcome


def _white_below_lights(seen: Observation) -> float | None:
    """None unless a few values are far above a scene. An empty sky with stars is no scene."""
    sample, y = sample_of(seen.y), seen.y
    low, high, bright = sample.quantile(sample.new_tensor([0.25, 0.75, 0.95])).tolist()
    if min(y.shape[2:]) < 2 or not 0 < _HEADROOM**2 * bright < float(y.max()):
        return None
    steps = y[..., :: max(1, y.shape[2] // 64), :].diff().abs()
    return _HEADROOM * bright if high - low >= _LEAST_STRUCTURE * float(steps.median()) else None


def _restore_lights_apart(
    task: Task,
    method: Method,
    seen: Observation,
    request: Request,
    progress: Progress | None,
    white: float,
) -> Outcome:
    """The scene is restored at its own scale, as if the lights were gaps in it."""
    seen = with_gaps_filled(dataclasses.replace(seen, y=seen.y / white))
    y, noise = seen.y, request.noise and min(request.noise / white, 1 - 1e-6)
    if task.spreads_light:
        # A blurred light has a faint rim, and a reduced one may have a negative one.
        rim = max((task.reach or 0) // 4, 2) if task.scale == 1 else 1
        is_lit = _largest_near(y.abs().amax(1, keepdim=True), rim) > 1
        scene = with_gaps_filled(seen.leaving_out(is_lit))
    else:
        scene = dataclasses.replace(seen, y=y.clamp_max(1))
    lights = y - scene.y
    outcome = restore_one(task, method, scene, dataclasses.replace(request, noise=noise), progress)
    if task.spreads_light and outcome.iterations:
        lights = _sharpened(outcome.task, method, lights, request)
    elif outcome.iterations and seen.known is not None:
        filled = _without_ringing(outcome.task, method, lights, seen.known, request)
        lights = torch.where(seen.known, lights, filled)
    noise_used = Noise(outcome.sensor.noise.largest * white)
    return dataclasses.replace(
        outcome,
        x=(outcome.x + lights) * white,
        sensor=Sensor(light=outcome.sensor.light, noise=noise_used),
        beta=outcome.beta * white**2,
    )


def _sharpened(task: Task, method: Method, lights: Tensor, request: Request) -> Tensor:
    """Lights on black, restored with their flux."""
    x = _without_ringing(task, method, lights, None, request)
    flux = lights.mean((2, 3), keepdim=True).clamp_min(0)
    return x * flux / x.mean((2, 3), keepdim=True).clamp_min(1e-30)


def _without_ringing(
    task: Task, method: Method, lights: Tensor, known: Tensor | None, request: Request
) -> Tensor:
    top = float(lights.max())
    x = top * _restore_layer(task, method, lights / top, known, request)
    x *= interpolate(lights.amax(1, keepdim=True), x.shape[2:], mode="bilinear") > _LEAST_LIGHT
    reach = math.ceil(task.scale * (task.reach or 1))
    return x * (x > _RINGING * _largest_near(x, reach).clamp_min(0))


def restore_alpha(
    task: Task, method: Method, alpha: Tensor, known: Tensor | None, request: Request
) -> Tensor:
    """The opacity (1, C, H, W) after `task`, as one channel. Its gaps are filled in."""
    if known is not None:
        alpha = fill_coarsely(alpha, known).clamp(0, 1)
    least, most = float(alpha.min()), float(alpha.max())
    shape = [round(task.scale * side) for side in alpha.shape[2:]]
    plain = interpolate(alpha[:, :1], shape, mode="bilinear")
    is_changed = known is not None or (task.spreads_light and not _is_cut_out(alpha, task))
    if most - least < _LAYER_NOISE or task.is_idle or not is_changed:
        return plain
    x = _restore_layer(task, method, alpha, known, request).mean(1, keepdim=True)
    x *= x > _RINGING
    # No blur leaves a pixel wholly clear, or wholly opaque, unless its surroundings were.
    is_extreme = (plain < _LAYER_NOISE) | (plain > 1 - _LAYER_NOISE)
    return torch.where(is_extreme, plain, x.clamp(0, max(most, float(task.scale == 1))))


def _is_cut_out(alpha: Tensor, task: Task) -> bool:
    """Whether its edges are steeper than the blur could leave them, and so were made after it."""
    if task.scale != 1 or (kernel := task.kernel_used) is None:
        return False
    padded = pad(kernel, (1, 1, 1, 1))
    for axis in (-2, -1):
        steepest = float(padded.diff(dim=axis).abs().sum((-2, -1)).max()) / 2
        if alpha.shape[axis] > 1 and alpha.diff(dim=axis).abs().max() > (1 + steepest) / 2 + 1e-3:
            return True
    return False


def _restore_layer(
    task: Task, method: Method, layer: Tensor, known: Tensor | None, request: Request
) -> Tensor:
    """Values from 0 to 1 are moved to mid-grey, so that none is taken for a clipped light."""
    noise = _LAYER_NOISE if task.scale == 1 and task.spreads_light else 0.0
    plain = Request(request.fidelity, noise, iterations=request.iterations, tile=request.tile)
    return 2 * restore_one(task, method, Observation(layer / 2 + 0.25, known), plain, None).x - 0.5


def _largest_near(values: Tensor, reach: int) -> Tensor:
    side = 2 * reach + 1
    return max_pool2d(max_pool2d(values, (side, 1), 1, (reach, 0)), (1, side), 1, (0, reach))
