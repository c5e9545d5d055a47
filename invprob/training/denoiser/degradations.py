"""Random blurs, reductions and masks, for training through a restoration."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d, pad

from invprob.operators import kernels
from invprob.operators.convolution import Blur, Downsample
from invprob.operators.sampling import Inpainting
from invprob.restoration.methods import rules
from invprob.restoration.model import Degradation, Model, Observation
from invprob.restoration.problem import Problem
from invprob.restoration.tasks.convolution import blur_problem
from invprob.restoration.tasks.deblurring import estimate_noise
from invprob.sensor.filling import fill_coarsely, smooth_gaps
from invprob.sensor.model import Noise, Sensor
from invprob.sensor.simulate import through_jpeg
from invprob.support.chance import below, log_uniform, uniform
from invprob.training.denoiser.blurs import drawn, misjudged, random_kernel, random_path
from invprob.training.denoiser.noisy import smoothed_noise, unit_noise


@dataclass(frozen=True)
class Degraded:
    """The restoration of one patch, as the library would be asked for it."""

    truth: Tensor
    problem: Problem
    noise: Noise
    rules: rules.Rules


def degraded(
    patch: Tensor, coloured: float, rng: torch.Generator, only_blurs: bool = False
) -> Degraded:
    """Blur most patches, and reduce or mask the others. `coloured` is as for `unit_noise`."""
    chances = {_blurred: 0.28, _blurred_and_cropped: 0.08, _photographed: 0.32}
    chances |= {} if only_blurs else {_reduced: 0.2, _masked: 0.12}
    choice = torch.multinomial(torch.tensor([*chances.values()]), 1, generator=rng)
    return list(chances)[int(choice)](patch[None], coloured, rng)


def _blurred(x: Tensor, coloured: float, rng: torch.Generator) -> Degraded:
    A, noise = Blur(random_kernel(x.shape[2] // 2, rng), x.shape[2:]), _blur_noise(rng)
    y = _noisy(A(x), noise, coloured, rng)
    return Degraded(x, Problem(A, y, y), Noise(noise), rules.DEBLUR)


def _blurred_and_cropped(x: Tensor, coloured: float, rng: torch.Generator) -> Degraded:
    """As at a photograph's border, beyond which x is only partly seen. This needs CG."""
    kernel, noise = random_kernel(3 * x.shape[2] // 8, rng), _blur_noise(rng)
    A = Blur(kernel, x.shape[2:], "valid").iterative(tol=0.01)
    y = _noisy(A(x), noise, coloured, rng)
    (top, bottom), (left, right) = (((side - 1) // 2, side // 2) for side in kernel.shape)
    frame = slice(top, top + y.shape[2]), slice(left, left + y.shape[3])
    problem = Problem(
        A, y, pad(y, (left, right, top, bottom), "replicate"), finish=lambda x: x[..., *frame]
    )
    return Degraded(x, problem, Noise(noise), rules.DEBLUR)


def _photographed(x: Tensor, _: float, rng: torch.Generator) -> Degraded:
    """With a camera's noise, which is estimated, and a kernel and light that are slightly wrong."""
    kernel = pad(random_kernel(x.shape[2] // 2 - 2, rng), (1, 1, 1, 1))
    true, gamma = misjudged(kernel[1:-1, 1:-1], rng), 2 ** (below(rng, 2) * uniform(rng, -0.3, 0.8))
    level, width = log_uniform(rng, 0.8, 8) / 255, uniform(rng, 0.3, 0.8)
    blurred = Blur(true, x.shape[2:])(x.clamp_min(0) ** gamma).clamp_min(0) ** (1 / gamma)
    y = blurred + level * smoothed_noise(x.shape[1:], width, rng).to(x)

    is_jpeg = below(rng, 3) == 0
    y = through_jpeg(y, 80 + below(rng, 18)) if is_jpeg else y
    blur = Degradation(error=log_uniform(rng, 0.03, 0.35), boundary="circular").with_blur(kernel)
    (item,) = estimate_noise([Observation(y, None, Model(blur, Sensor(was_jpeg=is_jpeg)))])
    return Degraded(x, blur_problem([item]), item.sensor.noise, rules.DEBLUR)


def _reduced(x: Tensor, coloured: float, rng: torch.Generator) -> Degraded:
    scale = (2, 2, 3, 4)[below(rng, 4)]
    side = x.shape[2] - x.shape[2] % scale
    x, kernel = x[..., :side, :side], kernels.bicubic(scale)
    if below(rng, 3) == 0:
        kernel = kernels.gaussian(scale * uniform(rng, 0.35, 0.7), len(kernel))
    A, noise = Downsample(kernel, (side, side), scale, offset=(scale - 1) // 2), _slight_noise(rng)
    y = _noisy(A(x), noise, coloured, rng)
    problem = Problem(A, y, interpolate(y, (side, side), mode="bicubic"))
    return Degraded(x, problem, Noise(noise), rules.UPSCALE)


def _masked(x: Tensor, coloured: float, rng: torch.Generator) -> Degraded:
    side = x.shape[2]
    if below(rng, 3):
        known = torch.rand(side, side, generator=rng) > uniform(rng, 0.2, 0.85)
    else:
        scratches = sum(drawn(random_path(side - 1, rng), side) for _ in range(3))
        reach = below(rng, 4)
        known = max_pool2d(torch.as_tensor(scratches)[None], 2 * reach + 1, 1, reach)[0] == 0
    known[0, 0] = True
    noise, A, known = _slight_noise(rng), Inpainting(known), known.to(x.device)[None, None]
    y = _noisy(x, noise, coloured, rng) * known
    problem = Problem(A, y, smooth_gaps(fill_coarsely(y, known), known))
    return Degraded(x, problem, Noise(noise), rules.INPAINT)


def _noisy(y: Tensor, noise: float, coloured: float, rng: torch.Generator) -> Tensor:
    return y + noise * unit_noise(y.shape[1:], coloured, rng).to(y)


def _blur_noise(rng: torch.Generator) -> float:
    return log_uniform(rng, 0.8, 14) / 255


def _slight_noise(rng: torch.Generator) -> float:
    """As often as not, only that of rounding to eight bits."""
    return (log_uniform(rng, 1, 14) if below(rng, 2) else 0.3) / 255
