"""Sampling the posterior, by annealed Langevin dynamics that back-projection guides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from invprob.fidelity import BackProjection, Fidelity
from invprob.operators.base import LinearOperator
from invprob.operators.covariance import Covariance
from invprob.priors.base import Prior, for_run, on_planes_if_need_be
from invprob.solvers.loop import Callback
from invprob.support.checks import check_count, check_finite
from invprob.support.errors import InputError
from invprob.support.per_item import PerItem, item_values, per_item
from invprob.support.tensors import dot
from invprob.support.threads import fork_safe

# The last σ is this share of the noise that x gets where A is strongest, and between these two
# shares of white. The first σ is white itself.
_LAST_SHARE, _LEAST_LAST, _MOST_LAST = 0.25, 5e-4, 0.01
# With this momentum, and no other, the chain has the temperature of the posterior.
_MOMENTUM = 0.5
# As shares of ‖A‖²: the least ε, which float32 needs, and that of the start.
_LEAST_EPS, _START_EPS = 4e-6, 1e-2
_GRAM_STEPS = 8


@dataclass(frozen=True)
class Posterior:
    """What `sample` returns.

    Attributes:
        x: The mean of the samples, (B, C, `A.in_shape`).
        std: Their standard deviation at each value. It is NaN for a single sample.
        samples: All of them, (samples, B, C, `A.in_shape`).
    """

    x: Tensor
    std: Tensor
    samples: Tensor


@fork_safe
@torch.no_grad()
def sample(
    A: LinearOperator,
    y: Tensor,
    prior: Prior,
    noise: PerItem,
    samples: int = 8,
    iterations: int = 25,
    generator: torch.Generator | None = None,
    *,
    covariance: Covariance | None = None,
    x0: Tensor | None = None,
    callback: Callback | None = None,
) -> Posterior:
    """Draw images that could have given y = Ax + e. Their spread says how far to trust a detail.

    While σ falls geometrically, and with ε = noise²/σ², each iteration does::

        z = x + ½(x − previous x) + σ·(fresh Gaussian noise)
        u = z + A†ε(y − A(z + d))
        x = prior(u, σ),   d = x − u

    d is ADMM's multiplier. With it x tends to the mean given both z and y, for which no derivative
    of the prior is needed.

    Args:
        A: The operator.
        y: The observation, (B, C, `A.out_shape`).
        prior: A denoiser `prior(z, sigma)` that estimates the mean of x given z. If it has a method
            `sigma_range(white)`, σ keeps between the two numbers that this returns. If it has a
            number `spread`, the samples are moved that many times as far from their mean.
        noise: The noise's deviation; for a complex y, that of each part.
        samples: How many to draw for each item. All are computed as one batch. The second half
            gets the opposite of the first half's noise (antithetic sampling), so that few samples
            give a precise mean.
        iterations: The calls of the prior for each sample.
        generator: The source of the random numbers. By default each call draws the same ones.
        covariance: A `Covariance` Σ, if that of the noise is noise²·Σ.
        x0: The start. By default it is A†y, with the mean level where A sees nothing.
        callback: Called as `callback(k, x)` after iteration k = 1, 2, …

    Returns:
        An object with the mean `x`, the deviation `std` and the `samples`.

    Example:
        >>> import invprob as ip, torch
        >>> A = ip.Inpainting(torch.arange(32 * 32).view(32, 32) % 3 > 0)
        >>> result = ip.sample(A, A(torch.full((1, 1, 32, 32), 0.5)), ip.Learned(), noise=0.01)
        >>> result.samples.shape
        torch.Size([8, 1, 1, 32, 32])

    References:
        Garber and Tirer, "Image Restoration by Denoising Diffusion Models with Iteratively
        Preconditioned Guidance", CVPR 2024.
    """
    given, count = Fidelity(A, y, covariance=covariance), check_count(iterations, "iterations", 2)
    if not callable(prior) or isinstance(prior, type):
        raise InputError(f"prior must be callable as prior(z, sigma), not {prior!r}")
    items = torch.arange(len(y), device=y.device).repeat(check_count(samples, "samples"))
    deviation = item_values(per_item(noise, y, "noise"), y)
    rng, norm = generator or torch.Generator(y.device).manual_seed(0x5A3F_91C7), A.norm()
    x = _start(given, norm) if x0 is None else x0
    least_noise = deviation.flatten() * given.covariance.smallest**0.5 / norm
    sigmas = _levels(prior, x, least_noise, count).repeat(1, samples)
    loadings = (deviation.flatten()[items].cpu() / sigmas).square()
    loadings = loadings.clamp_min(_LEAST_EPS * norm**2 / given.covariance.smallest)
    batch, denoise = given.for_items(items), for_run(on_planes_if_need_be(prior))

    def gaussian(like: Tensor) -> Tensor:
        shape = (samples + 1) // 2 * len(y), *like.shape[1:]
        half = torch.randn(shape, generator=rng, dtype=like.dtype, device=rng.device)
        drawn = torch.cat([half, -half])[: len(like)].to(like.device)
        return drawn * (2**0.5 if like.is_complex() else 1)

    fidelity = _guide(batch, batch.y, lambda share: _plain(loadings[round(share * (count - 1))]))
    x = previous = x[items]
    score = torch.zeros_like(x)
    for k, level in enumerate(map(_plain, sigmas)):
        sigma = per_item(level, x, "sigma")
        fidelity.set_progress(k / (count - 1))
        z = x + _MOMENTUM * (x - previous) + sigma * gaussian(x)
        u = z - fidelity.grad(z + sigma**2 * score)
        previous, x = x, denoise(u, level.to(x.real) if isinstance(level, Tensor) else level)
        score = (x - u) / sigma**2
        if callback:
            callback(k + 1, x)
    # The last step draws from the Gaussian that is left, by adding noise to the data as well.
    perturbed = batch.y + deviation[items] * batch.covariance.coloured(gaussian(batch.y))
    x = z + x - u
    x = x - _guide(batch, perturbed, _plain(loadings[-1]), 4 * _GRAM_STEPS).grad(x)
    check_finite(x, "the prior diverged: a sample")
    drawn = x.unflatten(0, (samples, -1))
    mean = drawn.mean(0)
    drawn = mean + getattr(prior, "spread", 1.0) * (drawn - mean)
    return Posterior(mean, ((drawn - mean).abs().square().sum(0) / (samples - 1)).sqrt(), drawn)


def _guide(
    like: Fidelity, y: Tensor, eps: PerItem | Callable[[float], Any], steps: int = _GRAM_STEPS
) -> Fidelity:
    return BackProjection(like.A, y, eps, covariance=like.covariance, gram_steps=steps).for_run()


def _start(given: Fidelity, norm: float) -> Tensor:
    A, y = given.A, given.y
    like = A.example_input(y)
    ones = like.new_ones(len(y), like.shape[1], *A.in_shape)
    response = given.covariance.keep_known(A(ones))
    level = dot(response, y) / (dot(response, response) + _START_EPS * norm**2)
    flat = level.view(-1, *[1] * (ones.ndim - 1)) * ones
    return flat - _guide(given, y, _START_EPS * norm**2 / given.covariance.smallest).grad(flat)


def _levels(prior: Prior, x0: Tensor, least_noise: Tensor, count: int) -> Tensor:
    """σ for each iteration and item, on the host. White is the power of 4 that suits the item."""
    largest = x0.abs().flatten(1).amax(1)
    whites = 4 ** (largest.where(largest > 0, 1) / 1.5).log2().div(2).ceil()
    columns = []
    for white, noise in torch.stack([whites, least_noise], 1).tolist():
        least, most = getattr(prior, "sigma_range", lambda _: (0.0, torch.inf))(white)
        last = max(min(max(_LAST_SHARE * noise, _LEAST_LAST * white), _MOST_LAST * white), least)
        shares = torch.linspace(0, 1, count, dtype=torch.float64, device="cpu")
        columns.append((white * (last / white) ** shares).clamp(least, most))
    return torch.stack(columns, 1)


def _plain(values: Tensor) -> float | Tensor:
    return float(values[0]) if (values == values[0]).all() else values
