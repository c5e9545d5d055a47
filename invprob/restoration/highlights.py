"""Restoring through the sensor's clipping: the light beyond white is fitted and taken out.

A lamp may be a hundred times brighter than white, so a slight error in the kernel or the solve
rings across the picture. Richardson–Lucy finds that excess, since it cannot go negative, and a
clipped pixel need only ask it for at least white (Whyte, Sivic and Zisserman, "Deblurring Shaken
and Partially Saturated Images", 2014). What remains is the blur of a scene that ends at white.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from invprob.operators.base import LinearOperator

# Richardson–Lucy's steps: under an exact kernel, under a doubtful one, and then below the trails.
_STEPS, _STEPS_IF_DOUBTFUL, _STEPS_UNDER_TRAILS = 60, 20, 10
# If nothing is this bright after so many steps, the rest are spared.
_BRIGHT, _FIRST_STEPS = 1.5, 12
# This share of white is added to the scene, so that noise in the dark does not rule the ratios.
_PEDESTAL = 0.01
# A pixel counts half where a trail's probable misfit is this share of the light under it.
_TOLERANCE = 0.1
# The side over which that misfit is spread, as a wrong kernel also misplaces a trail.
_SLACK = 5


def without_excess(
    A: LinearOperator, y: Tensor, x0: Tensor, known: Tensor, clipped: Tensor, kernel_error: float
) -> tuple[Tensor, Tensor]:
    """The data that A would give if no light were above 1, and the light that is.

    All values are linear, and `y` is `clipped` at 1. Where the data cannot be relied on, because
    they are clipped or lie under a bright trail, those of Richardson–Lucy's result stand in.
    """
    y, weights = y.clamp_min(0) + _PEDESTAL, known.to(y.dtype).expand_as(y)
    white, least = 1 + _PEDESTAL, torch.where(clipped, 0.0, -1.0).to(y.dtype)
    start = x0.clamp_min(0) + _PEDESTAL

    def misfit(model: Tensor) -> Tensor:
        return (y / model.clamp_min(_PEDESTAL / 2) - 1).maximum(least)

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


def _richardson_lucy(
    A: LinearOperator, x: Tensor, weights: Tensor, misfit: Callable[[Tensor], Tensor], steps: int
) -> Tensor:
    """x ← x·(1 + Aᵀ(w·misfit(Ax)) / Aᵀw), with Nesterov's momentum on the logarithm."""
    coverage, previous = A.adjoint(weights).clamp_min(0) + 0.02, x
    for step in range(steps):
        if step == _FIRST_STEPS and x.max() < _BRIGHT:
            break
        ahead = x * (x / previous).pow_(step / (step + 3))
        factor = A.adjoint(misfit(A(ahead)).mul_(weights)).div_(coverage).add_(1)
        x, previous = (ahead * factor.clamp_(0.2, 3)).clamp_(_PEDESTAL, 1e4), x
    return x
