"""Batches of patches with Gaussian noise, and the loss on their estimates."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from invprob.priors.learned import STRONGEST_NOISE
from invprob.support.chance import uniform


class NoisyBatch(NamedTuple):
    """The truth and the network's three arguments."""

    clean: Tensor
    noisy: Tensor
    sigma: Tensor
    is_grey: Tensor


def noisy_batch(patches: Sequence[Tensor], coloured: float, rng: torch.Generator) -> NoisyBatch:
    """Add `unit_noise` at random levels, of which the weak ones are drawn more often."""
    count = len(patches)
    # One level from each stratum, so that batches differ less.
    quantiles = (torch.arange(count) + torch.rand(count, generator=rng)) / count
    sigma = (STRONGEST_NOISE * (0.01 + 0.4 * quantiles + 0.59 * quantiles**3)).view(-1, 1, 1, 1)
    noises = [unit_noise(patch.shape, coloured, rng) for patch in patches]
    clean = as_colour(patches)
    return NoisyBatch(clean, clean + sigma * as_colour(noises), sigma, grey_flags(patches))


def as_colour(patches: Sequence[Tensor]) -> Tensor:
    return torch.stack([patch.expand(3, -1, -1) for patch in patches])


def grey_flags(patches: Sequence[Tensor]) -> Tensor:
    return torch.tensor([len(patch) == 1 for patch in patches]).view(-1, 1, 1, 1)


def unit_noise(shape: torch.Size, coloured: float, rng: torch.Generator) -> Tensor:
    """Noise (C, H, W) whose spectral density is 1 at low frequencies.

    It is white, or with the chance `coloured` smoothed, as demosaicing and resizing leave it.
    """
    if uniform(rng) >= coloured:
        return torch.randn(shape, generator=rng)
    return smoothed_noise(shape, uniform(rng, 0.35, 0.9), rng)


def smoothed_noise(shape: torch.Size, deviation: float, rng: torch.Generator) -> Tensor:
    """White noise (C, H, W) of unit variance, under a Gaussian blur of this many pixels."""
    channels, height, width = shape
    profile = (-torch.arange(-2, 3).square() / (2 * deviation**2)).exp()
    white = torch.randn(channels, 1, height + 4, width + 4, generator=rng)
    return conv2d(white, (profile.outer(profile) / profile.sum() ** 2)[None, None])[:, 0]


def root_mean_square(error: Tensor) -> Tensor:
    """One value for each item."""
    return (error.square().mean((1, 2, 3)) + 1e-10).sqrt()


def denoising_loss(estimate: Tensor, batch: NoisyBatch) -> Tensor:
    """A good denoiser's error grows about as σ^0.6, so this weighs all levels alike."""
    typical = 0.03 * (batch.sigma.flatten() / 0.1) ** 0.6
    return (root_mean_square(estimate - batch.clean) / typical).mean()
