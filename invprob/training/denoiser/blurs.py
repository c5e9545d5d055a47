"""Random kernels, and the ways in which an estimate of one goes wrong."""

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, conv2d, grid_sample, interpolate, pad

from invprob.operators import kernels
from invprob.support.chance import below, uniform


def random_kernel(largest: int, rng: torch.Generator) -> Tensor:
    """Camera shake, a lens's softness or defocus, which spans less than `largest` pixels."""
    draw = uniform(rng)
    if draw < 0.12:
        return kernels.gaussian(uniform(rng, 0.6, min(2.5, largest / 10)))
    if draw < 0.24:
        return kernels.disk(uniform(rng, 1, largest / 5))
    side = 2 * round(uniform(rng, 2, largest / 2 - 3)) + 1
    softness = kernels.gaussian(uniform(rng, 0.25, 0.7), 3)[None, None]
    kernel = conv2d(drawn(random_path(side - 1, rng), side)[None], softness, padding=2)[0]
    # With its centre of mass in the middle, the blurred picture lies where the sharp one does.
    kernel, places = kernel / kernel.sum(), torch.arange(len(kernel)) - len(kernel) // 2
    down, across = (round(float((kernel.sum(axis) * places).sum())) for axis in (1, 0))
    margins = (max(-2 * across, 0), max(2 * across, 0), max(-2 * down, 0), max(2 * down, 0))
    return pad(kernel, margins)


def random_path(extent: float, rng: torch.Generator) -> Tensor:
    """Points (N, 2) within [0, extent]², along a smooth path whose speed varies."""
    turns = torch.randn(1, 2, 3 + below(rng, 7), 1, generator=rng, dtype=torch.float64)
    path = interpolate(turns, (256, 1), mode="bicubic")[0, :, :, 0].T.cumsum(0)
    path = path - path.amin(0)
    return path * (extent / path.max())


def drawn(path: Tensor, side: int) -> Tensor:
    """The time that the path spends at each pixel of a square."""
    rows, columns = (1 - (path.T[..., None] - torch.arange(side)).abs()).clamp_min(0)
    times: Tensor = rows.T @ columns
    return times


def misjudged(kernel: Tensor, rng: torch.Generator) -> Tensor:
    """A like kernel, two pixels wider: skewed, uneven, softer or crisper, with a false trail."""
    kernel, amount = pad(kernel, (1, 1, 1, 1)), uniform(rng)

    def softened(values: Tensor) -> Tensor:
        return conv2d(values[None], kernels.gaussian(0.8, 3)[None, None], padding=1)[0]

    ripple = softened(torch.randn(kernel.shape, generator=rng, dtype=kernel.dtype))
    # A turning camera stretches and turns the blur from one part of the picture to the next.
    skew = torch.eye(2, 3) + pad(0.06 * amount * torch.randn(2, 2, generator=rng), (0, 1))
    grid = affine_grid(skew[None].to(kernel), [1, 1, *kernel.shape], align_corners=False)
    other = grid_sample(kernel[None, None], grid, "bicubic", align_corners=False)[0, 0]
    other = other.lerp(softened(other), amount * uniform(rng, -0.4, 0.5)).clamp_min(0)
    other = other * (amount * uniform(rng, 0, 0.8) * ripple).exp()
    side = max(kernel.shape)
    trail = softened(drawn(random_path(side - 1, rng), side)[: len(kernel), : kernel.shape[1]])
    other += amount * uniform(rng, 0, 0.12) * trail / trail.sum().clamp_min(1)
    error = other / other.sum() - kernel
    # A shift cannot be told from the picture, so none may be left in the error.
    for slope in torch.gradient(pad(kernel, (1, 1, 1, 1))):
        inner = slope[1:-1, 1:-1]
        error -= inner * (error * inner).sum() / inner.square().sum()
    return kernel + error - error.sum() * kernel
