"""Random blurs, reductions and masks, for training through a restoration."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, interpolate, max_pool2d, pad

from invprob.operators import kernels
from invprob.operators.base import LinearOperator
from invprob.operators.convolution import Blur, Downsample
from invprob.operators.sampling import Inpainting
from invprob.priors.learned.schedules import DEBLUR, INPAINT, UPSCALE, Schedule
from invprob.training.denoiser.noisy import unit_noise
from invprob.training.denoiser.pictures import below, uniform


@dataclass(frozen=True)
class Degraded:
    """y = A(truth) + noise, nearly, and the start of its restoration. Batches of one."""

    truth: Tensor
    A: LinearOperator
    y: Tensor
    noise: float
    x0: Tensor
    schedule: Schedule
    # The rows and columns of the truth that are scored.
    frame: tuple[slice, slice] = (slice(None), slice(None))


def degraded(patch: Tensor, coloured: float, rng: torch.Generator) -> Degraded:
    """Blur most patches, and reduce or mask the others. `coloured` is as for `unit_noise`."""
    chances = {_blurred: 0.5, _blurred_and_cropped: 0.22, _reduced: 0.16, _masked: 0.12}
    drawn = torch.multinomial(torch.tensor([*chances.values()]), 1, generator=rng)
    return list(chances)[int(drawn)](patch[None], coloured, rng)


def _blurred(x: Tensor, coloured: float, rng: torch.Generator) -> Degraded:
    kernel, noise = random_kernel(x.shape[2] // 2, rng), _blur_noise(rng)
    # A measured or estimated kernel is never quite the true one.
    true = _perturbed(kernel, rng) if uniform(rng) < 0.15 else kernel
    y = _noisy(Blur(true, x.shape[2:])(x), noise, coloured, rng)
    return Degraded(x, Blur(kernel, x.shape[2:]), y, noise, y, DEBLUR)


def _blurred_and_cropped(x: Tensor, coloured: float, rng: torch.Generator) -> Degraded:
    """As at a photograph's border, beyond which x is only partly seen. This needs CG."""
    kernel, noise = random_kernel(3 * x.shape[2] // 8, rng), _blur_noise(rng)
    A = Blur(kernel, x.shape[2:], "valid").iterative(tol=0.01)
    y = _noisy(A(x), noise, coloured, rng)
    (top, bottom), (left, right) = (((side - 1) // 2, side // 2) for side in kernel.shape)
    frame = slice(top, top + y.shape[2]), slice(left, left + y.shape[3])
    return Degraded(x, A, y, noise, pad(y, (left, right, top, bottom), "replicate"), DEBLUR, frame)


def _reduced(x: Tensor, coloured: float, rng: torch.Generator) -> Degraded:
    scale = (2, 2, 3, 4)[below(rng, 4)]
    side = x.shape[2] - x.shape[2] % scale
    x, kernel = x[..., :side, :side], kernels.bicubic(scale)
    if below(rng, 3) == 0:
        kernel = kernels.gaussian(scale * uniform(rng, 0.35, 0.7), len(kernel))
    A, noise = Downsample(kernel, (side, side), scale, offset=(scale - 1) // 2), _slight_noise(rng)
    y = _noisy(A(x), noise, coloured, rng)
    return Degraded(x, A, y, noise, interpolate(y, (side, side), mode="bicubic"), UPSCALE)


def _masked(x: Tensor, coloured: float, rng: torch.Generator) -> Degraded:
    side = x.shape[2]
    if below(rng, 3):
        known = torch.rand(side, side, generator=rng) > uniform(rng, 0.2, 0.85)
    else:
        scratches = sum(_drawn(_random_path(side - 1, rng), side) for _ in range(3))
        reach = below(rng, 4)
        known = max_pool2d(torch.as_tensor(scratches)[None], 2 * reach + 1, 1, reach)[0] == 0
    known[0, 0] = True
    noise, weights = _slight_noise(rng), known.to(x)[None, None]
    y = _noisy(x, noise, coloured, rng) * weights
    return Degraded(x, Inpainting(known), y, noise, _filled(y, weights), INPAINT)


def random_kernel(largest: int, rng: torch.Generator) -> Tensor:
    """Camera shake, a lens's softness or defocus, which spans less than `largest` pixels."""
    draw = uniform(rng)
    if draw < 0.12:
        return kernels.gaussian(uniform(rng, 0.6, min(2.5, largest / 10)))
    if draw < 0.24:
        return kernels.disk(uniform(rng, 1, largest / 5))
    side = 2 * round(uniform(rng, 2, largest / 2 - 3)) + 1
    softness = kernels.gaussian(uniform(rng, 0.25, 0.7), 3)[None, None]
    kernel = conv2d(_drawn(_random_path(side - 1, rng), side)[None], softness, padding=2)[0]
    # With its centre of mass in the middle, the blurred picture lies where the sharp one does.
    kernel, places = kernel / kernel.sum(), torch.arange(len(kernel)) - len(kernel) // 2
    down, across = (round(float((kernel.sum(axis) * places).sum())) for axis in (1, 0))
    margins = (max(-2 * across, 0), max(2 * across, 0), max(-2 * down, 0), max(2 * down, 0))
    return pad(kernel, margins)


def _random_path(extent: float, rng: torch.Generator) -> Tensor:
    """Points (N, 2) within [0, extent]², along a smooth path whose speed varies."""
    turns = torch.randn(1, 2, 3 + below(rng, 7), 1, generator=rng, dtype=torch.float64)
    path = interpolate(turns, (256, 1), mode="bicubic")[0, :, :, 0].T.cumsum(0)
    path = path - path.amin(0)
    return path * (extent / path.max())


def _drawn(path: Tensor, side: int) -> Tensor:
    """The time that the path spends at each pixel of a square."""
    rows, columns = (1 - (path.T[..., None] - torch.arange(side)).abs()).clamp_min(0)
    drawn: Tensor = rows.T @ columns
    return drawn


def _perturbed(kernel: Tensor, rng: torch.Generator) -> Tensor:
    factors = (uniform(rng, 0, 0.2) * torch.randn(kernel.shape, generator=rng)).exp()
    return kernel * factors / (kernel * factors).sum()


def _filled(y: Tensor, weights: Tensor) -> Tensor:
    """Fill the gaps from the same picture at half the size, and that from a quarter, and so on."""
    if weights.all():
        return y / weights
    halved = _filled(*(avg_pool2d(part, 2, ceil_mode=True) for part in (y, weights)))
    smooth = interpolate(halved, y.shape[2:], mode="bilinear")
    return torch.where(weights > 0, y / weights.clamp_min(1e-9), smooth)


def _noisy(y: Tensor, noise: float, coloured: float, rng: torch.Generator) -> Tensor:
    return y + noise * unit_noise(y.shape[1:], coloured, rng).to(y)


def _blur_noise(rng: torch.Generator) -> float:
    return _log_uniform(rng, 0.8, 14) / 255


def _slight_noise(rng: torch.Generator) -> float:
    """As often as not, only that of rounding to eight bits."""
    return (_log_uniform(rng, 1, 14) if below(rng, 2) else 0.3) / 255


def _log_uniform(rng: torch.Generator, low: float, high: float) -> float:
    return math.exp(uniform(rng, math.log(low), math.log(high)))
