"""Improving a kernel at one scale, by turns with a cartoon of the scene.

The cartoon has few, sharp edges (the L0 penalty of Xu, Zheng and Jia, 2013). The kernel is the one
that turns those edges into the photograph's (Cho and Lee, 2009).
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import avg_pool2d

from invprob.blind import shapes
from invprob.blind.canvas import Canvas, gradient, gradient_adjoint, power, transfer
from invprob.blind.views import View
from invprob.operators.transforms import fast_length


@dataclass(frozen=True)
class Schedule:
    """The price of an edge in each round, and how firmly the kernel is kept simple."""

    prices: tuple[float, ...]
    weakest_edge: float
    ridge: float
    sparsity: float
    floor: float
    island: float


ROUGH = Schedule(tuple(np.geomspace(2, 0.8, 6)), 1.0, 0.1, 0.004, 0.05, 0.03)
FINE = Schedule(tuple(np.geomspace(1, 0.4, 6)), 0.2, 0.02, 0.001, 0.04, 0.01)


def refine(view: View, kernel: Tensor, limit: int, schedule: Schedule) -> Tensor:
    """A better kernel for `view`, of a radius up to `limit`."""
    canvas = Canvas(view, min(limit, shapes.radius(kernel) + 4))
    limit = min(limit, min(canvas.shape) // 4)
    blurred, laplacian = canvas.pixels, canvas.laplacian
    for price in schedule.prices:
        kernel = shapes.framed(kernel, 4, limit)
        blur = transfer(kernel, canvas.shape)
        cartoon, blurred = _cartoon(canvas, blurred, blur, price)
        edges = rfft2(_strong(gradient(cartoon), schedule.weakest_edge))
        residual = rfft2((gradient(blurred) - canvas.image(edges * blur)) * canvas.known)
        variance = price * laplacian / (power(blur) + 0.01 * price * laplacian + 1e-9)
        doubt = 0.03 * canvas.known.sum() * variance
        curvature = power(edges).sum((0, 1)) + doubt
        descent = (edges.conj() * residual).sum((0, 1)) - doubt * blur
        kernel = _fitted(kernel, canvas.image(curvature), canvas.image(descent), schedule)
        kernel = shapes.pruned(kernel, schedule.floor, schedule.island)
    return kernel


def _cartoon(canvas: Canvas, blurred: Tensor, blur: Tensor, price: float) -> tuple[Tensor, Tensor]:
    """The cartoon, by half-quadratic splitting, and `blurred` with its gaps filled from it."""
    gain, adjoint, laplacian = power(blur), blur.conj().resolve_conj(), canvas.laplacian
    data = adjoint * rfft2(blurred)
    thresholds = np.geomspace(50, 0.2, 6)
    cartoon = canvas.image(data / gain.add(laplacian, alpha=price / thresholds[0]))
    for step, threshold in enumerate(thresholds, 1):
        coupling = price / threshold
        pull = rfft2(gradient_adjoint(_strong(gradient(cartoon), threshold)))
        spectrum = data.add(pull, alpha=coupling) * gain.add(laplacian, alpha=coupling).reciprocal()
        cartoon = canvas.image(spectrum)
        if step % 3 == 0:
            blurred = canvas.completed(spectrum * blur)
            data = adjoint * rfft2(blurred)
    return cartoon, blurred


def _strong(slopes: Tensor, threshold: float) -> Tensor:
    across, down = slopes.chunk(2, 1)
    return slopes.mul_((across * across).addcmul_(down, down).gt_(threshold))


def _fitted(kernel: Tensor, curvature: Tensor, descent: Tensor, schedule: Schedule) -> Tensor:
    """Least squares with no negative weight, by FISTA on a grid twice the kernel's size."""
    height, width = kernel.shape
    scale = float(curvature[0, 0])
    if not scale > 0:
        return kernel
    shape = (fast_length(2 * height - 1), fast_length(2 * width - 1))
    gram = transfer(_middle(curvature, height - 1, width - 1) / scale, shape).real

    def filtered(weights: Tensor, spectrum: Tensor) -> Tensor:
        result: Tensor = irfft2(rfft2(weights, shape) * spectrum, shape)
        return result[:height, :width]

    nearby = avg_pool2d(kernel[None], 3, 1, 1)[0]
    penalty = shapes.typical_weight(kernel) / (nearby / shapes.typical_weight(nearby) + 0.1)
    target = filtered(kernel, gram) + _middle(descent, height // 2, width // 2) / scale
    step = 1 / float(gram.max() + schedule.ridge)
    target = step * (target - schedule.sparsity * penalty)
    keep = (1 - step * (gram + schedule.ridge)).to(torch.complex64)
    fitted = ahead = kernel
    for count in range(15):
        previous, fitted = fitted, (filtered(ahead, keep) + target).clamp_min_(0)
        ahead = previous.lerp(fitted, 1 + count / (count + 3))
    if not fitted.sum() > 0:
        return kernel
    return kernel.lerp(fitted / fitted.sum(), 1.5).clamp_min_(0)


def _middle(periodic: Tensor, rows: int, columns: int) -> Tensor:
    return periodic.roll((rows, columns), (0, 1))[: 2 * rows + 1, : 2 * columns + 1]
