"""deepinv's DRUNet as a prior."""

import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from invprob.gan.checkpoints import read_weights
from invprob.priors.adapters import mirror_to
from invprob.priors.base import checked
from invprob.support.errors import InputError
from invprob.support.per_item import PerItem

try:
    import deepinv
except ImportError as error:
    raise ImportError(f"this needs deepinv ({error}); install the extra [deepinv]") from error

# From this side up, deepinv cuts an image whose sides are not multiples of 8 into four quadrants,
# which leaves seams. It pads smaller ones itself.
_SPLIT_FROM = 64


class _Drunet(nn.Module):
    def __init__(self, weights: Path | None) -> None:
        super().__init__()
        self.given = None if weights is None else _drunet_from(weights)
        self.downloaded = nn.ModuleDict()

    def _network(self, channels: int) -> Any:
        if self.given is not None:
            return self.given
        if str(channels) not in self.downloaded:
            self.downloaded[str(channels)] = _download(channels)
        return self.downloaded[str(channels)]

    def forward(self, z: Tensor, sigma: PerItem) -> Tensor:
        z, levels = checked(z, sigma)
        network = self._network(3 if z.shape[1] == 3 else 1).to(z.device, z.dtype)
        height, width = z.shape[2:]
        if min(height, width) >= _SPLIT_FROM:
            z = mirror_to(z, height + -height % 8, width + -width % 8)
        if network.m_tail.out_channels == z.shape[1]:
            result: Tensor = network(z, levels)
        else:
            planes = z.flatten(0, 1).unsqueeze(1).expand(-1, network.m_tail.out_channels, -1, -1)
            result = network(planes, levels.repeat_interleave(z.shape[1], 0)).mean(1).view(z.shape)
        return result[..., :height, :width]


def _download(channels: int) -> Any:
    try:
        # torch announces a download on standard output, which is kept for results.
        with redirect_stdout(sys.stderr), torch.random.fork_rng(devices=[]):
            network = deepinv.models.DRUNet(channels, channels)
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot download DRUNet ({error}); give its weights") from None
    return network.eval().requires_grad_(False)


def _drunet_from(path: Path) -> Any:
    state = read_weights(path)
    try:
        channels, width = state["m_tail.weight"].shape[:2]
        blocks = sum(key.startswith("m_body") for key in state) // 2
        with torch.device("meta"):
            widths = [width * 2**level for level in range(4)]
            network = deepinv.models.DRUNet(channels, channels, widths, blocks, pretrained=None)
        network.load_state_dict(state, assign=True)
    except (KeyError, RuntimeError, ValueError):
        raise InputError(f"{path}: does not hold the weights of a DRUNet") from None
    return network.eval().requires_grad_(False)


def drunet(weights: str | os.PathLike[str] | None = None) -> nn.Module:
    """Load deepinv's DRUNet, a large denoising network, as a prior.

    Args:
        weights: A file with the state dict of a grey or colour DRUNet, which then serves every
            image. Without one, deepinv downloads its grey and its colour network, each when it is
            first needed.

    Returns:
        A prior(z, sigma) for images of any size.

    References:
        Zhang, Li, Zuo, Zhang, Van Gool and Timofte, "Plug-and-Play Image Restoration with Deep
        Denoiser Prior", arXiv:2008.13751.
    """
    return _Drunet(None if weights is None else Path(weights))
