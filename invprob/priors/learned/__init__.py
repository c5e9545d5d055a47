"""The learned prior: a small denoising network that comes with the package."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import TypeAlias

import torch
from torch import Tensor, nn

from invprob._memory import recycle_large_blocks
from invprob._tensors import PerItem
from invprob._threads import allowed_threads, in_parallel, torch_threads
from invprob.priors.adapters import mirror_to
from invprob.priors.base import Prior, checked, kernel_serves
from invprob.priors.learned.files import load_network, packaged_weights
from invprob.priors.learned.network import Network

# The most pixels in one pass of the network. A layer's output then stays under 32 MB, which the
# C library reuses where it would fetch anything larger from the system.
_TILE = 768
# The context on each side of a tile. Pixels further away hardly change the result.
_MARGIN = 32

# A tile's span along an axis, and the part of that span which is kept.
_Span: TypeAlias = tuple[slice, slice]


class Learned(nn.Module):
    """A U-Net as a prior: `prior(z, sigma)` estimates x from z = x + σe, for Gaussian e.

    It is trained as a denoiser and then through unrolled back-projection steps, so that a solver
    needs few calls of it. docs/learned.md has its model card. The design follows DRUNet (Zhang
    et al., arXiv:2008.13751), at a thirtieth of the size.

    z is (B, C, H, W), of any size and range, and σ is a number or one for each item, from 0 to
    about 0.3 of that range. Three channels are taken as RGB; any other number, one by one. The
    result has z's shape, device and dtype, and is differentiable in z and σ.

    On a GPU, `.to(device)` saves copying the weights there at each call.

    Args:
        path: a file from `train_denoiser`. Without one, the packaged weights.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        super().__init__()
        self.network = load_network(packaged_weights() if path is None else Path(path))
        self.requires_grad_(False).eval()

    def forward(self, z: Tensor, sigma: PerItem) -> Tensor:
        return self._denoise(z, sigma, self._network_on)

    def for_run(self) -> Prior:
        """The same prior, which copies its weights to the run's device only once."""
        return functools.partial(self._denoise, network_on=functools.cache(self._network_on))

    def _denoise(
        self, z: Tensor, sigma: PerItem, network_on: Callable[[torch.device], Network]
    ) -> Tensor:
        z, levels = checked(z, sigma)
        if z.numel() == 0:
            return z.clone()
        recycle_large_blocks()
        network = network_on(z.device)
        if z.shape[1] == 3:
            # Grey that is stored as RGB has the same noise in each channel, not noise of its own.
            spread = torch.maximum(*(_largest(z[:, k] - z[:, 1]) for k in (0, 2)))
            return _in_tiles(network, z, levels, spread <= levels / 100)
        planes, each = z.flatten(0, 1).unsqueeze(1), levels.repeat_interleave(z.shape[1], 0)
        return _in_tiles(network, planes, each, torch.ones_like(each, dtype=torch.bool)).view_as(z)

    def _network_on(self, device: torch.device) -> Network:
        if device == self.network.head.weight.device:
            return self.network
        # A copy for this call, so that the module stays where its owner put it.
        with torch.device("meta"):
            network = Network(self.network.widths, self.network.blocks)
        weights = {name: weight.to(device) for name, weight in self.network.state_dict().items()}
        network.requires_grad_(False).eval().load_state_dict(weights, assign=True)
        return network


def _largest(planes: Tensor) -> Tensor:
    return planes.detach().abs().amax((1, 2)).view(-1, 1, 1, 1)


def _in_tiles(network: Network, z: Tensor, sigma: Tensor, is_grey: Tensor) -> Tensor:
    """Apply the network to a few small images at a time, or to a large one piece by piece."""
    count, channels, height, width = z.shape
    together = max(_TILE**2 // (height * width), 1)
    groups = [slice(first, first + together) for first in range(0, count, together)]
    spans = (_spans(length, network.multiple) for length in (height, width))
    jobs = list(itertools.product(groups, *spans))

    def denoise(job: tuple[slice, _Span, _Span]) -> Tensor:
        items, (rows, kept_rows), (columns, kept_columns) = job
        tile = z[items, :, rows, columns]
        tile = mirror_to(tile, *(side + -side % network.multiple for side in tile.shape[2:]))
        estimate: Tensor = network(tile.expand(-1, 3, -1, -1), sigma[items], is_grey[items])
        return estimate[:, :channels, kept_rows, kept_columns]

    # Threads take a tile each, or share the kernels of a single one. torch's would only spin.
    is_threaded = kernel_serves(z, sigma) and network.runs_on_kernels()
    result = z.new_empty(z.shape)
    with torch_threads(1) if is_threaded else nullcontext():
        estimates = in_parallel(denoise, jobs, allowed_threads() if is_threaded else 1)
        for job, estimate in zip(jobs, estimates, strict=True):
            items, (rows, kept_rows), (columns, kept_columns) = job
            result[items, :, rows, columns][..., kept_rows, kept_columns] = estimate
    return result


def _spans(length: int, multiple: int) -> Iterator[_Span]:
    tiles = max(math.ceil((length - 2 * _MARGIN) / (_TILE - 2 * _MARGIN)), 1)
    # All tiles lie on one grid of the network's coarsest level, so neighbours agree.
    stride = math.ceil(length / tiles / multiple) * multiple
    for start in range(0, length, stride):
        first, stop = max(start - _MARGIN, 0), min(start + stride, length)
        yield slice(first, min(stop + _MARGIN, length)), slice(start - first, stop - first)
