"""Turning a denoising network into a prior(z, sigma)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from invprob.priors.base import Prior, checked
from invprob.priors.sums import Addable
from invprob.support.checks import check_count, check_positive
from invprob.support.constants import Constant
from invprob.support.per_item import PerItem

# Luminance and two colour differences. The rows are orthonormal, so each has the same noise.
OPPONENT = Constant(
    torch.tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]], dtype=torch.float64)
    / torch.tensor([[3], [2], [6]], dtype=torch.float64).sqrt()
)


class FixedNoise(Addable):
    """Make a prior(z, sigma) of a denoising network that was trained at one noise level.

    Stronger noise is scaled down to that level, about the image's mean. For weaker noise the
    network's correction is weighted, as Tweedie's formula gives for the same image prior::

        z + (σ / noise)² · (network(z) − z)

    Args:
        network: Called as `network(z)`, it returns the clean images.
        noise: The standard deviation of the noise that it was trained to remove.
        channels: How many channels it takes. With 1, a grey network treats each channel on its own.
            By default it gets them all.
    """

    def __init__(
        self, network: Callable[[Tensor], Tensor], noise: float, channels: int | None = None
    ) -> None:
        super().__init__()
        self.network, self.noise = network, check_positive(noise, "noise")
        self.channels = None if channels is None else check_count(channels, "channels")

    def forward(self, z: Tensor, sigma: PerItem) -> Tensor:
        z, levels = checked(z, sigma)
        ratio = levels / self.noise
        scale, mean = ratio.clamp_min(1), z.mean((1, 2, 3), keepdim=True)
        scaled = (z - mean) / scale + mean
        planes = scaled.reshape(-1, self.channels or z.shape[1], *z.shape[2:])
        correction = self.network(planes).reshape(z.shape) - scaled
        return z + ratio.clamp_max(1).square() * scale * correction


class PadToMultiple(Addable):
    """Let a prior that needs sides of a given multiple take images of any size.

    The image is extended by mirroring, and the prior's result is cropped.

    Args:
        prior: Any prior(z, sigma).
        multiple: The number that must divide the height and the width.
    """

    def __init__(self, prior: Prior, multiple: int) -> None:
        super().__init__()
        self.prior, self.multiple = prior, check_count(multiple, "multiple")

    def forward(self, z: Tensor, sigma: Any) -> Tensor:
        height, width = z.shape[-2:]
        padded = mirror_to(z, height + -height % self.multiple, width + -width % self.multiple)
        return self.prior(padded, sigma)[..., :height, :width]


def mirror_to(z: Tensor, height: int, width: int) -> Tensor:
    """Extend `z` downwards and to the right by mirroring, however small it is."""
    for dim, wanted in ((-2, height), (-1, width)):
        while z.shape[dim] < wanted:
            missing = min(wanted - z.shape[dim], z.shape[dim])
            z = torch.cat([z, z.narrow(dim, -missing, missing).flip(dim)], dim)
    return z
