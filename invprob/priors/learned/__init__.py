"""The learned prior: a small denoising network that comes with the package."""

import functools
import itertools
import os
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate

from invprob.priors.base import Prior, checked, is_real_picture, on_planes
from invprob.priors.learned.ensemble import turned
from invprob.priors.learned.files import load_networks, packaged_weights
from invprob.priors.learned.network import Network, Use
from invprob.priors.learned.tiles import Grain, in_tiles
from invprob.priors.sums import Addable
from invprob.support.memory import recycle_large_blocks
from invprob.support.per_item import PerItem, on_host, per_item
from invprob.support.tensors import has_data
from invprob.support.threads import fork_safe

# The largest σ of the training, as a share of white.
STRONGEST_NOISE = 75 / 255
# Beyond this share, a reduced copy, which has less noise, gives the better estimate.
_BEYOND = 0.6


class Learned(Addable):
    """A small U-Net as a prior: `prior(z, sigma)` estimates x from z = x + σe, for Gaussian e.

    z is (B, C, H, W), of any size and range, and σ is a number or one for each item. The network
    was trained up to 0.3 of that range, and under far more noise it works on a reduced copy. Three
    channels are taken as RGB; any other number, one by one. The result has z's shape, device and
    dtype, and is differentiable in z and σ. A volume is denoised plane by plane, and a complex
    image part by part.

    `deblur`, `upscale` and `inpaint` use a copy of the network that was trained for their steps, so
    that they need few calls. On a GPU, they run it in half precision.

    Args:
        path: A file from `train_denoiser`. Without one, the packaged weights.

    References:
        The design follows DRUNet, at a thirtieth of the size: Zhang et al., "Plug-and-Play Image
        Restoration with Deep Denoiser Prior", arXiv:2008.13751.
    """

    # Its samples lie too close together. `benchmarks/sampling.py` measures by how much.
    spread = 1.9

    @fork_safe
    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        super().__init__()
        networks = load_networks(packaged_weights() if path is None else Path(path))
        self._denoising, self._restoring, self._camera = networks
        self._is_packaged = path is None
        self.requires_grad_(False).eval()

    def forward(self, z: Tensor, sigma: PerItem) -> Tensor:
        """Remove Gaussian noise of deviation `sigma` from `z`."""
        if not is_real_picture(z):
            return on_planes(self.forward, z, sigma)
        network = _on_device(self._denoising, z.device)
        x, host = _denoised(network, z, sigma, Use.DENOISING), on_host(per_item(sigma, z, "sigma"))
        if host is None or not x.numel() or not any(np.atleast_1d(host > _BEYOND)):
            return x
        return _beyond_range(network, *checked(z, sigma), x)

    def sigma_range(self, white: float) -> tuple[float, float]:
        """The least and the greatest σ that it was trained for, in a picture with this white."""
        return 0.01 * STRONGEST_NOISE * white, STRONGEST_NOISE * white

    def for_run(self) -> Prior:
        """The prior for one solver run: itself, since it has no warm start."""
        return self


def for_restoration(
    prior: Learned,
    like: Tensor,
    use: Use,
    averaged: int = 1,
    grain: Grain | None = None,
    small_calls: int = 0,
) -> Prior:
    """The prior for one restoration, on the device of `like`.

    Each pass of the network sees the picture turned another way, and each call gives the mean of
    `averaged` passes.

    `grain` gives the levels of a camera's noise over some pictures, as shares of σ. Weights that
    were not trained on cameras take that noise for white. A small network takes the first
    `small_calls` passes, unless the weights are the caller's own.
    """
    chosen = prior._denoising if use == Use.DENOISING else prior._restoring  # noqa: SLF001
    camera, small_calls = prior._camera, small_calls * prior._is_packaged  # noqa: SLF001
    chosen, grain = (chosen, None) if grain is None or camera is None else (camera, grain)
    where = like.device, torch.float16 if like.is_cuda else torch.float32
    early = [_on_device(_small_network(), *where)] * small_calls if small_calls else []
    passes = enumerate(itertools.chain(early, itertools.repeat(_on_device(chosen, *where))))

    def call(z: Tensor, sigma: PerItem) -> Tensor:
        first, *others = (
            turned(
                functools.partial(_denoised, network, sigma=sigma, use=use, grain=grain), z, turn
            )
            for turn, network in itertools.islice(passes, averaged)
        )
        return sum(others, first) / averaged if others else first

    return call


@functools.cache
@torch.inference_mode(False)
def _small_network() -> Network:
    networks = load_networks(packaged_weights().with_name("draft.safetensors"))
    return networks.restoring.requires_grad_(False).eval()


@fork_safe
def _denoised(
    network: Network, z: Tensor, sigma: PerItem, use: Use, grain: Grain | None = None
) -> Tensor:
    if not is_real_picture(z):
        return on_planes(functools.partial(_denoised, network, use=use), z, sigma)
    z, levels = checked(z, sigma)
    if z.numel() == 0:
        return z.clone()
    recycle_large_blocks()
    if z.shape[1] == 3:
        # Grey that is stored as RGB has the same noise in each channel, not noise of its own.
        spread = torch.maximum(*(_largest(z[:, k] - z[:, 1]) for k in (0, 2)))
        return in_tiles(network, z, levels, spread <= levels / 100, use, grain)
    planes, each = z.flatten(0, 1).unsqueeze(1), levels.repeat_interleave(z.shape[1], 0)
    return in_tiles(
        network, planes, each, torch.ones_like(each, dtype=torch.bool), use, grain
    ).view_as(z)


def _beyond_range(network: Network, z: Tensor, sigma: Tensor, x: Tensor) -> Tensor:
    """Where the estimate x of a picture is faint beside σ, that of a halved copy, and so on."""
    size, levels = z.shape[2:], sigma
    is_lost = first = (sigma > _BEYOND) & (sigma > _BEYOND * _largest(x - x.mean((2, 3), True)))
    while max(z.shape[2:]) > 1 and has_data(z) and is_lost.any():
        halved = adaptive_avg_pool2d(z, ((z.shape[2] + 1) // 2, (z.shape[3] + 1) // 2))
        z, levels = halved, levels * (halved.numel() / z.numel()) ** 0.5
        coarse = _denoised(network, z, levels.flatten(), Use.DENOISING)
        x = interpolate(coarse, size, mode="bilinear").where(is_lost, x)
        is_lost = is_lost & (levels > _BEYOND * _largest(x - x.mean((2, 3), True)).clamp_min(1))
    # Wiener's estimate of the mean level, if it may well lie between black and white.
    offset, variance = x.mean((2, 3), True) - 0.5, sigma**2 / size.numel()
    is_nominal = first & (offset.abs() < 0.5 + 4 * variance.sqrt())
    return x - is_nominal * offset * variance / (variance + 1 / 16)


def _on_device(network: Network, device: torch.device, dtype: torch.dtype | None = None) -> Network:
    """A copy if need be, so that the module stays where its owner put it."""
    weight = network.head.weight
    if device == weight.device and dtype != torch.float16:
        return network
    # A tensor's version counts the changes that are made to it in place.
    state = [(each.data_ptr(), each._version) for each in network.parameters()]  # noqa: SLF001
    return _copied(network, device, dtype or weight.dtype, tuple(state))


@functools.lru_cache(8)
@torch.inference_mode(False)
def _copied(
    network: Network, device: torch.device, dtype: torch.dtype, _state: Hashable
) -> Network:
    with torch.device("meta"):
        copy = Network(network.widths, network.blocks)
    weights = {name: weight.to(device, dtype) for name, weight in network.state_dict().items()}
    for name in (name for name, weight in weights.items() if weight.ndim == 4):
        weights[name] = weights[name].contiguous(memory_format=torch.channels_last)
    copy.requires_grad_(False).eval().load_state_dict(weights, assign=True)
    return copy


def _largest(planes: Tensor) -> Tensor:
    return planes.detach().abs().flatten(1).amax(1).view(-1, 1, 1, 1)
