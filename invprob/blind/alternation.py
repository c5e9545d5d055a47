"""Improving a kernel at one scale, by turns with a cartoon of the scene.

The kernel is the one that turns the cartoon's edges into the photograph's (Cho and Lee, 2009).
"""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor
from torch.fft import rfft2

from invprob.blind import shapes
from invprob.blind.canvas import Canvas, View, gradient, squared_length, transfer
from invprob.blind.cartoon import Continuation, draw
from invprob.blind.fitting import fit
from invprob.operators.transforms import power

# A kernel can grow by this many pixels on each side in one round.
_GROWTH = 3


@dataclass(frozen=True)
class Schedule:
    """The settings of one run. Slopes are in the units of a `View`."""

    rounds: int
    l0_weights: tuple[float, float]  # in the first round and the last
    continuation: Continuation
    weakest_edge: float  # smaller squared slopes of the cartoon are ignored
    doubt: float  # the weight of the cartoon's own variance, which keeps a kernel from collapsing
    ridge: float
    sparsity: float
    overshoot: float  # the kernel moves this many times as far as the fit asks
    floor: float  # this and `island` are as in `shapes.pruned`
    island: float


MIDDLE = Schedule(
    rounds=4,
    l0_weights=(2.0, 0.8),
    continuation=Continuation(first=100, last=1, steps=6, softness=0.3, crispness=0.2),
    weakest_edge=2.0,
    doubt=0.07,
    ridge=0.06,
    sparsity=0.005,
    overshoot=1.8,
    floor=0.05,
    island=0.03,
)
FINE = Schedule(
    rounds=7,
    l0_weights=(0.3, 0.1),
    continuation=Continuation(first=50, last=0.15, steps=9, softness=0.5, crispness=0.4),
    weakest_edge=0.1,
    doubt=0.007,
    ridge=0.03,
    sparsity=0.0018,
    overshoot=2.0,
    floor=0.02,
    island=0.01,
)


def refine(view: View, kernel: Tensor, limit: int, schedule: Schedule) -> Tensor:
    """A better kernel for `view`, of a radius up to `limit`."""
    limit = min(limit, min(view.pixels.shape[2:]) // 3)
    canvas = Canvas(view, min(limit, shapes.radius(kernel) + _GROWTH))
    blurred, laplacian = canvas.pixels, canvas.laplacian
    # Noise must not be drawn as edges.
    continuation = replace(
        schedule.continuation,
        crispness=schedule.continuation.crispness * max(0, 1 - 2 * view.noise),
    )
    l0_weights = np.geomspace(*schedule.l0_weights, schedule.rounds) + 2 * view.noise
    for l0_weight in l0_weights.tolist():
        kernel = shapes.framed(kernel, _GROWTH, limit)
        blur = transfer(kernel, canvas.shape)
        cartoon, blurred = draw(canvas, blurred, blur, l0_weight, continuation)
        slopes = gradient(cartoon)
        edges = rfft2(slopes.mul_(squared_length(slopes).gt_(schedule.weakest_edge)))
        residual = rfft2((gradient(blurred) - canvas.image(edges * blur)).mul_(canvas.known))
        variance = l0_weight * laplacian / (power(blur) + 0.01 * l0_weight * laplacian)
        doubt = schedule.doubt * canvas.known.sum() * variance
        curvature = canvas.image(power(edges).sum((0, 1)) + doubt)
        descent = canvas.image((edges.conj() * residual).sum((0, 1)) - doubt * blur)
        fitted = fit(kernel, curvature, descent, schedule.ridge, schedule.sparsity)
        kernel = kernel.lerp(fitted, schedule.overshoot).clamp_min_(0)
        kernel = shapes.pruned(kernel, schedule.floor, schedule.island)
    return kernel
