"""A small U-Net that estimates the noise in a grey or colour image."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, conv_transpose2d, interpolate

from invprob.priors.adapters import OPPONENT
from invprob.support.accelerated import is_plain, numba_serves
from invprob.support.tensors import tracks_gradient

# Twelve channels of folded pixels, and four that hold σ or zero: for grey, colour, and the `Use`.
_PORT = 16
# No pixel is changed by more than this many σ, however bright its neighbours are.
_LARGEST_CHANGE = 8
# In half precision, the largest input. It leaves room for layers that amplify a thousand times.
_LARGEST_HALF = 32


class Use(IntEnum):
    """What the network is told of its input."""

    DENOISING = 0
    # A step of a restoration: what is to be removed is less like white noise.
    STEP = 1
    # The same under a camera's noise or an estimated kernel, which may also leave ringing.
    INEXACT_STEP = 2


class Network(nn.Module):
    """Each level has half the resolution of the last, `widths` channels and `blocks` each way.

    There are no biases and the local mean is taken out, so f(az + b, aσ) = a·f(z, σ) + b for any
    a > 0: the range of an image does not matter (Mohan et al., arXiv:1906.05478). Inside, tensors
    are (B, H, W, C).
    """

    def __init__(self, widths: Sequence[int], blocks: Sequence[int]) -> None:
        super().__init__()
        self.widths, self.blocks = tuple(widths), tuple(blocks)
        # The sides of an image must be multiples of this.
        self.multiple: int = max(2 ** len(widths), 8)
        levels = list(zip(widths, blocks, strict=True))
        self.head, self.tail = _filters(_PORT, widths[0]), _filters(widths[0], _PORT)
        self.encoders = nn.ModuleList(_stage(*level) for level in levels[:-1])
        self.middle = _stage(*levels[-1])
        self.decoders = nn.ModuleList(_stage(*level) for level in levels[:-1])
        self.downs = nn.ModuleList(nn.Linear(4 * a, b, bias=False) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(nn.Linear(b, 4 * a, bias=False) for a, b in pairwise(widths))

    def forward(
        self, z: Tensor, sigma: Tensor, is_grey: Tensor, uses: Sequence[Use] = (Use.DENOISING,)
    ) -> Tensor:
        """Denoise z (B, 3, H, W), in which a grey item has equal channels.

        `sigma` and `is_grey` are (B, 1, 1, 1), and `uses` has one value or one for each item.
        """
        parts = list(zip(sigma.chunk(len(uses)), uses, strict=True))
        told = [
            torch.cat([part * (use >= k) for part, use in parts])
            for k in (Use.STEP, Use.INEXACT_STEP)
        ]
        levels = torch.cat([sigma * is_grey, sigma * ~is_grey, *told], 1)
        return self._less_noise(z, levels, _LARGEST_CHANGE * sigma, is_grey)

    def without_grain(self, z: Tensor, levels: Tensor, is_grey: Tensor) -> Tensor:
        """What the copy that was trained on cameras does in place of `forward`.

        `levels` is (B, 3, H/2, W/2): the noise in luma and in chroma, and JPEG's quantiser step.
        """
        luma, chroma, step = levels.split(1, 1)
        told = torch.cat([luma * is_grey, luma * ~is_grey, chroma * ~is_grey, step], 1)
        limit = _LARGEST_CHANGE * levels.amax((1, 2, 3), keepdim=True)
        return self._less_noise(z, told, limit, is_grey)

    def _less_noise(self, z: Tensor, levels: Tensor, limit: Tensor, is_grey: Tensor) -> Tensor:
        coarse = _coarse_mean(z)
        if self.runs_on_kernels() and all(map(_is_plain_float, (z, levels))):
            from invprob.priors.learned.processing import folded_detail, less_noise

            return less_noise(z, self._u_net(folded_detail(z, coarse, levels)), limit, is_grey)
        detail = _folded(z - interpolate(coarse, scale_factor=8, mode="bilinear"))
        opponent = torch.block_diag(*[OPPONENT.like(z)] * 4)
        detail = _mixed(detail, opponent.T)
        levels = levels.permute(0, 2, 3, 1).expand(*detail.shape[:3], -1)
        inputs, dtype = torch.cat([detail, levels], 3), self.head.weight.dtype
        if dtype == torch.float16:
            # The network commutes with scaling, which keeps any picture within this type's range.
            unit = inputs.abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-30) / _LARGEST_HALF
            found = self._u_net((inputs / unit).half()) * unit
        else:
            found = self._u_net(inputs.to(dtype)).to(z.dtype)
        noise = _unfolded(_mixed(found[..., :12], opponent))
        noise = torch.where(is_grey, noise.mean(1, keepdim=True), noise)
        return z - limit * (noise / limit.clamp_min(torch.finfo(z.dtype).tiny)).tanh()

    def runs_on_kernels(self) -> bool:
        """Whether a call that needs no gradient would go through the CPU's own convolutions."""
        weight = self.head.weight
        return not tracks_gradient(weight) and _winograd_serves(weight.detach(), self.head)

    def _u_net(self, x: Tensor) -> Tensor:
        x, skipped = _convolve(x, self.head), []
        for encoder, down in zip(self.encoders, self.downs, strict=True):
            skipped.append(encoder(x))
            x = _halved(skipped[-1], down.get_parameter("weight"))
        x = self.middle(x)
        for decoder, up in zip(reversed(self.decoders), reversed(self.ups), strict=True):
            x = decoder(_doubled(x, up.get_parameter("weight")).add_(skipped.pop()))
        return _convolve(x, self.tail)

    @torch.no_grad()
    def initialise(self, rng: torch.Generator) -> None:
        """Random weights with which the network, and each of its blocks, is nearly the identity."""
        for name, weight in self.named_parameters():
            gain = 0.1 if name.endswith(("second.weight", "tail.weight")) else 1.0
            weight.normal_(0, gain / weight[0].numel() ** 0.5, generator=rng)
        # Until it is trained for the steps of a restoration, it treats them as denoising.
        self.head.weight[:, -2:] = 0


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _filters(width, width), _filters(width, width)

    def forward(self, x: Tensor) -> Tensor:
        if not _winograd_serves(x, self.first):
            return x + _convolve(_convolve(x, self.first).relu_(), self.second)
        from invprob.priors.learned.winograd import Residual

        result: Tensor = Residual.apply(x, self.first.weight, self.second.weight)
        return result


def _stage(width: int, blocks: int) -> nn.Module:
    return nn.Sequential(*(_Block(width) for _ in range(blocks)))


def _filters(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)


def _convolve(x: Tensor, layer: nn.Conv2d) -> Tensor:
    if _winograd_serves(x, layer):
        from invprob.priors.learned.winograd import Convolution

        result: Tensor = Convolution.apply(x, layer.weight)
    else:
        result = layer(x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
    return result


def _halved(x: Tensor, weight: Tensor) -> Tensor:
    """Each 2×2 square of pixels times `weight.T`, as a convolution, which copies nothing."""
    taps = weight.view(len(weight), 2, 2, -1).permute(0, 3, 1, 2)
    return conv2d(x.permute(0, 3, 1, 2), taps, stride=2).permute(0, 2, 3, 1)


def _doubled(x: Tensor, weight: Tensor) -> Tensor:
    """The reverse: each pixel times `weight.T` becomes a 2×2 square."""
    taps = weight.T.reshape(weight.shape[1], 2, 2, -1).permute(0, 3, 1, 2)
    return conv_transpose2d(x.permute(0, 3, 1, 2), taps, stride=2).permute(0, 2, 3, 1)


def _winograd_serves(x: Tensor, layer: nn.Conv2d) -> bool:
    """The kernels have first derivatives only, so outside training gradients are left to torch."""
    is_served = type(x) is Tensor and x.dtype == torch.float32 and numba_serves(x)
    if not is_served or torch.is_autocast_enabled("cpu"):
        return False
    return layer.training or not tracks_gradient(x, layer.weight)


def _mixed(pixels: Tensor, matrix: Tensor) -> Tensor:
    """pixels @ matrix, in full precision even under autocast."""
    if not torch.amp.is_autocast_available(pixels.device.type):
        return pixels @ matrix
    with torch.autocast(pixels.device.type, enabled=False):
        return pixels @ matrix


def _is_plain_float(x: Tensor) -> bool:
    return x.dtype == torch.float32 and is_plain(x)


def _coarse_mean(z: Tensor) -> Tensor:
    """The mean over 40×40 pixels, at every eighth."""
    return avg_pool2d(avg_pool2d(z, 8), 5, stride=1, padding=2, count_include_pad=False)


def _folded(image: Tensor) -> Tensor:
    """(B, 3, H, W) as (B, H/2, W/2, 12): each 2×2 square of pixels becomes one pixel."""
    squares: Tensor = image.unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
    return squares.permute(0, 2, 4, 3, 5, 1).flatten(3)


def _unfolded(x: Tensor) -> Tensor:
    squares: Tensor = x.unflatten(3, (2, 2, 3)).permute(0, 5, 1, 3, 2, 4)
    return squares.flatten(4).flatten(2, 3)
