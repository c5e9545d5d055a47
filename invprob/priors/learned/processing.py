"""The steps before and after the U-Net on a CPU, each in one pass over the picture.

They equal the tensor path of `Network`. Pictures (B, 3, H, W) may have any strides, so one that is
turned is not copied.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.support.jit import kernel

_Array = NDArray[np.float32]
# The norms of the rows of `OPPONENT`.
_LUMA, _RED_BLUE, _GREEN = (np.float32(n**-0.5) for n in (3, 2, 6))


def folded_detail(z: Tensor, coarse: Tensor, levels: Tensor) -> Tensor:
    """(B, H/2, W/2, 16): z less `coarse`, which is 8 times smaller, and then the four `levels`."""
    out = z.new_empty(len(z), z.shape[2] // 2, z.shape[3] // 2, 16)
    out[..., 12:] = levels.permute(0, 2, 3, 1)
    _fold(z.detach().numpy(), coarse.contiguous().numpy(), out.numpy())
    return out


def less_noise(z: Tensor, found: Tensor, limit: Tensor, is_grey: Tensor) -> Tensor:
    """z less the noise in `found`, which is laid out as `folded_detail` lays it out."""
    out, limit = torch.empty_like(z), limit.flatten().clamp_min(torch.finfo(z.dtype).tiny)
    _unfold(
        z.detach().numpy(),
        found.contiguous().numpy(),
        limit.numpy(),
        is_grey.flatten().numpy(),
        out.numpy(),
    )
    return out


@kernel()
def _between(index: int, count: int) -> tuple[int, int, np.float32]:
    """The two coarse samples around a fine one, and the second's weight."""
    place = max(np.float32(index - 3.5) / np.float32(8), np.float32(0))
    first = int(place)
    return first, min(first + 1, count - 1), place - np.float32(first)


@kernel()
def _fold(z: _Array, coarse: _Array, out: _Array) -> None:
    for item in range(len(z)):
        for i in range(z.shape[2]):
            above, below, down = _between(i, coarse.shape[2])
            line = coarse[item, :, above] + down * (coarse[item, :, below] - coarse[item, :, above])
            for j in range(z.shape[3]):
                left, right, across = _between(j, coarse.shape[3])
                red = z[item, 0, i, j] - line[0, left] - across * (line[0, right] - line[0, left])
                green = z[item, 1, i, j] - line[1, left] - across * (line[1, right] - line[1, left])
                blue = z[item, 2, i, j] - line[2, left] - across * (line[2, right] - line[2, left])
                row, column, at = i >> 1, j >> 1, 6 * (i & 1) + 3 * (j & 1)
                out[item, row, column, at] = _LUMA * (red + green + blue)
                out[item, row, column, at + 1] = _RED_BLUE * (red - blue)
                out[item, row, column, at + 2] = _GREEN * (red - green - green + blue)


@kernel()
def _unfold(
    z: _Array, found: _Array, limits: _Array, is_grey: NDArray[np.bool_], out: _Array
) -> None:
    width = z.shape[3]
    noise = np.empty((3, width), np.float32)
    flat = noise.ravel()
    for item in range(len(z)):
        limit, colour = limits[item], np.float32(not is_grey[item])
        for i in range(z.shape[2]):
            for j in range(width):
                row, column, at = i >> 1, j >> 1, 6 * (i & 1) + 3 * (j & 1)
                luma = _LUMA * found[item, row, column, at]
                red_blue = colour * _RED_BLUE * found[item, row, column, at + 1]
                green = colour * _GREEN * found[item, row, column, at + 2]
                noise[0, j], noise[2, j] = luma + green + red_blue, luma + green - red_blue
                noise[1, j] = luma - green - green
            for k in range(len(flat)):
                flat[k] = limit * _tanh(flat[k] / limit)
            for channel in range(3):
                for j in range(width):
                    out[item, channel, i, j] = z[item, channel, i, j] - noise[channel, j]


@kernel(inline="always")
def _tanh(x: np.float32) -> np.float32:
    """Lambert's continued fraction, which vectorises: within 1e-6 up to 3, and 1e-4 beyond."""
    x = min(max(x, np.float32(-4.97)), np.float32(4.97))
    square = x * x
    above = np.float32(135135) + square * (np.float32(17325) + square * (np.float32(378) + square))
    below = np.float32(62370) + square * (np.float32(3150) + square * np.float32(28))
    return x * above / (np.float32(135135) + square * below)
