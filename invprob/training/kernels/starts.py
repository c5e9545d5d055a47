"""The wrong kernels from which the network learns to find the right one."""

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, interpolate, pad

from invprob.blind import shapes
from invprob.blind.patches import RADIUS
from invprob.operators.kernels import gaussian
from invprob.sensor.simulate import smoothed
from invprob.support.chance import log_uniform, uniform
from invprob.training.denoiser.blurs import drawn
from invprob.training.verdict.photographs import choose, shake_path

_KINDS = {"blob": 0.36, "warped": 0.24, "part": 0.15, "other": 0.09, "turned": 0.08, "spike": 0.08}


def random_start(true: Tensor, radius: int, rng: torch.Generator) -> Tensor:
    """A kernel that needs a larger `radius` than usual always comes from a coarser scale."""
    kind = choose(_KINDS, rng) if radius == RADIUS else "warped"
    kernel = shapes.boxed(true, radius + 8)
    if kind == "blob":
        kernel = gaussian(1.0 if uniform(rng) < 0.7 else log_uniform(rng, 0.3, 3), 13).float()
    elif kind == "other":
        kernel = _trail(radius, rng)
    else:
        kernel = warped(kernel, rng)
    if kind == "turned":
        kernel = kernel.flip(0, 1)
    elif kind == "spike":
        peak = (kernel == kernel.max()).float()
        kernel = kernel + log_uniform(rng, 0.2, 3) * smoothed(peak[None, None], 0.6)[0, 0]
    elif kind == "part":
        line, (down, across) = torch.arange(len(kernel)) - radius - 8, torch.randn(2, generator=rng)
        kernel = kernel * (down * line[:, None] + across * line + uniform(rng, 0, 4)).sigmoid()
        kernel = kernel + uniform(rng, 0, 0.5) * (uniform(rng) < 0.6) * _trail(radius, rng)
    return shapes.boxed(kernel.clamp_min(0) + 1e-12, radius)


def _trail(radius: int, rng: torch.Generator) -> Tensor:
    trail = pad(drawn(shake_path(uniform(rng, 4, 26), rng), 27).float(), (2, 2, 2, 2))
    return shapes.boxed(smoothed(trail[None, None], 0.5)[0, 0], radius + 8)


def warped(kernel: Tensor, rng: torch.Generator) -> Tensor:
    """Stretched, bent, uneven, and soft as when it comes from a coarser scale."""
    amount, side = uniform(rng) ** 1.5, len(kernel)
    skew = torch.eye(2, 3) + pad(7 / side * amount * torch.randn(2, 2, generator=rng), (0, 1))
    noise = interpolate(torch.randn(1, 3, 8, 8, generator=rng), side, mode="bicubic") * amount
    grid = affine_grid(skew[None], [1, 1, side, side], align_corners=False)
    grid = grid + 3 / side * noise[:, :2].movedim(1, -1)
    warped = grid_sample(kernel[None, None], grid, "bicubic", align_corners=False).clamp_min(0)
    warped = smoothed(
        warped * (0.6 * noise[:, 2:]).exp(), uniform(rng, 0.3, 1.3) * (uniform(rng) < 0.6)
    )
    return warped[0, 0] / (warped.sum() + 1e-12)
