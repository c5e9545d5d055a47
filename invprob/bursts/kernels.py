"""Each frame's blur, given an estimate of the sharp scene."""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import pad

from invprob.blind import cartoon, shapes
from invprob.blind.patches import transfer
from invprob.operators.transforms import fast_length, power

_ROUNDS, _FLOOR, _CAUTION = 2, 0.08, 0.15


def fitted_kernels(x: Tensor, frames: Tensor, weights: Tensor, kernels: Tensor) -> Tensor:
    """Better `kernels` (N, 2r + 1, 2r + 1), by non-negative least squares on the gradients.

    `frames` (N, C, H, W) are registered, with `weights` (N, 1, H, W). x has r more on each side.
    """
    r, grid = shapes.radius(kernels), tuple(map(fast_length, x.shape[2:]))
    margins = r, grid[1] - frames.shape[3] - r, r, grid[0] - frames.shape[2] - r
    spare = 0, grid[1] - x.shape[3], 0, grid[0] - x.shape[2]
    edges = rfft2(cartoon.gradient(pad(x.mean(1, keepdim=True), spare, "replicate")))
    found = []
    for frame, weight, kernel in zip(frames.split(1), weights.split(1), kernels, strict=True):
        slopes = cartoon.gradient(pad(frame.mean(1, keepdim=True), margins))
        weight = pad(weight, margins)
        weight = torch.cat([weight.minimum(weight.roll(-1, axis)) for axis in (3, 2)], 1)
        curvature = irfft2(power(rfft2(irfft2(edges, grid) * weight.sqrt())).sum((0, 1)), grid)
        for _ in range(_ROUNDS):
            residual = weight * (slopes - irfft2(edges * transfer(kernel, grid), grid))
            descent = irfft2((edges.conj() * rfft2(residual)).sum((0, 1)), grid)
            kernel = shapes.thresholded(cartoon.fit(kernel, curvature, descent, _CAUTION), _FLOOR)
        found.append(kernel)
    return torch.stack(found)
