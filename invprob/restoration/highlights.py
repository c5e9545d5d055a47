"""Restoring through the sensor's clipping: the light beyond white is fitted and taken out.

A lamp may be a hundred times brighter than white, so a slight error in the kernel or the solve
rings across the picture. Richardson–Lucy finds that excess, since it cannot go negative, and a
clipped pixel need only ask it for at least white (Whyte, Sivic and Zisserman, "Deblurring Shaken
and Partially Saturated Images", 2014). What remains is the blur of a scene that ends at white.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from invprob.operators.base import LinearOperator
from invprob.support.statistics import largest_near
from invprob.support.tensors import Map

# Richardson–Lucy's steps: under an exact kernel, under a doubtful one, and then below the trails.
_STEPS, _STEPS_IF_DOUBTFUL, _STEPS_UNDER_TRAILS = 60, 15, 4
# A light is bright if, after so many steps, what it has above the second number leaves a trail of
# the third. In simulations, dimmer ones did as well when their clipped pixels were just left out.
_FIRST_STEPS, _BRIGHT, _PLAIN_TRAIL = 4, 1.5, 0.1
# Or if so many pixels of its rim are so many times too steep.
_SHORTEST_RIM, _TOO_STEEP = 16, 1.25
# This share of white is added to the scene, so that noise in the dark does not rule the ratios.
_PEDESTAL = 0.01
# A pixel counts half where a trail's probable misfit is this share of the light under it.
_TOLERANCE = 0.1
# The side over which that misfit is spread, as a wrong kernel also misplaces a trail.
_SLACK = 5


def has_bright_lights(
    A: LinearOperator, y: Tensor, x0: Tensor, known: Tensor, clipped: Tensor
) -> bool:
    """Whether `without_excess` repays its cost. The brightest channel of each pixel tells."""
    y, x0 = (each.amax(1, keepdim=True).clamp_min(0) + _PEDESTAL for each in (y, x0))
    weights, misfit = known.all(1, keepdim=True).to(y), _misfit(y, clipped.any(1, keepdim=True))
    scene = _richardson_lucy(A, x0, weights, misfit, _FIRST_STEPS)
    return bool(A((scene - _BRIGHT).clamp_min(0)).max() > _PLAIN_TRAIL)


def has_steep_rims(y: Tensor, clipped: Tensor, kernel: Tensor) -> bool:
    """Whether clipped areas rise more steeply than a light at white could, under this blur.

    That finds a broad light, such as a window, which a few steps of Richardson–Lucy do not.
    """
    count, near = y.new_zeros(()), largest_near(clipped.to(y.dtype), 2) > 0
    for axis in (-2, -1):
        is_rim = near.narrow(axis, 1, y.shape[axis] - 1)
        count += (
            is_rim & (y.diff(dim=axis).abs() > _TOO_STEEP * steepest_edge(kernel, axis))
        ).sum()
    return bool(count >= _SHORTEST_RIM * y.shape[1])


def steepest_edge(kernel: Tensor, axis: int) -> float:
    """The largest step along `axis` that a blur of values from 0 to 1 can have."""
    return float(pad(kernel, (1, 1, 1, 1)).diff(dim=axis).abs().sum((-2, -1)).max()) / 2


def without_excess(
    A: LinearOperator, y: Tensor, x0: Tensor, known: Tensor, clipped: Tensor, kernel_error: float
) -> tuple[Tensor, Tensor]:
    """The data that A would give if no light were above 1, and the light that is.

    All values are linear, and `y` is `clipped` at 1. Where the data cannot be relied on, because
    they are clipped or lie under a bright trail, those of Richardson–Lucy's result stand in.
    """
    y, weights = y.clamp_min(0) + _PEDESTAL, known.to(y.dtype).expand_as(y)
    white, misfit, start = 1 + _PEDESTAL, _misfit(y, clipped), x0.clamp_min(0) + _PEDESTAL
    scene = _richardson_lucy(
        A, start, weights, misfit, _STEPS_IF_DOUBTFUL if kernel_error else _STEPS
    )
    excess, base = (scene - white).clamp_min(0), scene.clamp_max(white)
    trails, under = A(excess).clamp_min(0), A(base)
    if kernel_error:
        spread = avg_pool2d(trails, _SLACK, 1, _SLACK // 2, count_include_pad=False)
        weights = weights / (1 + (kernel_error / _TOLERANCE * spread / under).square())
        # Beside a light, the first fit has paid for the trail's misfit with dark ripples.
        doubted = 1 - A.adjoint(weights) / A.adjoint(torch.ones_like(y)).clamp_min(1e-3)
        start = base.lerp(base.maximum(A.adjoint(under).minimum(start)), doubted.clamp(0, 1))
        base = _richardson_lucy(
            A, start, weights * ~clipped, lambda m: misfit(m + trails), _STEPS_UNDER_TRAILS
        )
        under = A(base.where(excess == 0, white).clamp_max(white))
    remaining = (y - trails).clamp(_PEDESTAL, white)
    remaining = remaining.maximum(under).where(clipped, remaining)
    return under.lerp(remaining, weights) - _PEDESTAL, excess


def without_outline(x: Tensor, y: Tensor, excess: Tensor, reach: int) -> Tensor:
    """Right beside a light, x is no darker than y is anywhere near.

    Clipping hides how bright the light is. Any shortfall is made up by a wider light, and that by
    a dark line around it.
    """
    is_beside = largest_near((excess.amax(1, keepdim=True) > 0).to(x.dtype), 3) > 0
    return x.maximum(-largest_near(-y, reach // 2)).where(is_beside, x)


def _misfit(y: Tensor, clipped: Tensor) -> Map:
    """y / model − 1. A clipped pixel pulls only while the model is below it."""
    least = torch.where(clipped, 0.0, -1.0).to(y.dtype)
    return lambda model: (y / model.clamp_min(_PEDESTAL / 2)).sub_(1).clamp_min_(least)


def _richardson_lucy(
    A: LinearOperator, x: Tensor, weights: Tensor, misfit: Map, steps: int
) -> Tensor:
    """x ← x·(1 + Aᵀ(w·misfit(Ax)) / Aᵀw), with Nesterov's momentum on the logarithm."""
    coverage, previous = A.adjoint(weights).clamp_min(0) + 0.02, x
    for step in range(steps):
        ahead = x * (x / previous).pow_(step / (step + 3))
        factor = A.adjoint(misfit(A(ahead)).mul_(weights)).div_(coverage).add_(1)
        x, previous = (ahead * factor.clamp_(0.2, 3)).clamp_(_PEDESTAL, 1e4), x
    return x
