"""The steps of `tensor.ascend`, fused into one pass over the image each."""

from typing import Any, TypeAlias

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from invprob.priors.jit import kernel, torch_threads

_Array: TypeAlias = NDArray[Any]

# Below this many values, waking the threads costs more than they save.
_SMALLEST_THREADED = 2**14


def ascend(
    z: Tensor, weight: Tensor, dual: Tensor, ahead: Tensor | None, momenta: list[float]
) -> tuple[Tensor, Tensor, Tensor]:
    """As `tensor.ascend`, but `dual` and `ahead` are updated in place."""
    ahead = dual.clone() if ahead is None else ahead
    image = torch.empty_like(z, memory_format=torch.contiguous_format)
    arrays = [t.detach().contiguous().numpy() for t in (z, weight.flatten(), dual, ahead, image)]
    arguments: Any = (*arrays, np.array(momenta, arrays[0].dtype))
    threads = torch.get_num_threads()
    if threads == 1 or z.numel() < _SMALLEST_THREADED:
        # Also the way for forked workers, where OpenMP must not be entered.
        _ascend_serially(*arguments)
    else:
        with torch_threads():
            _ascend_in_bands(min(threads, z.shape[2]), *arguments)
    return image, dual, ahead


@kernel(inline="always")
def _primal_row(z: _Array, field: _Array, item: int, row: int, out: _Array) -> None:
    """One row of z + div(field) into `out` (C, W + 1), with its last pixel repeated.

    The field is zero at its far edges, so its last row also stands in for the one above the first.
    """
    for channel in range(z.shape[1]):
        source, target = z[item, channel, row], out[channel]
        down, across = field[0, item, channel, row], field[1, item, channel, row]
        above = field[0, item, channel, row - 1]
        target[0] = source[0] + down[0] - above[0] + across[0]
        for x in range(len(source) - 1):
            target[x + 1] = source[x + 1] + down[x + 1] - above[x + 1] + across[x + 1] - across[x]
        target[-1] = target[-2]


@kernel()
def _step_band(
    z: _Array,
    radius: float,
    dual: _Array,
    ahead: _Array,
    momentum: float,
    item: int,
    rows: tuple[int, int],
    edges: _Array,
) -> None:
    """One step on `rows`. `edges` has the primal at both ends, from before any band moved."""
    _, channels, height, width = z.shape
    eighth, tiny = z.dtype.type(0.125), z.dtype.type(1e-30)
    lines, squares = edges[:2].copy(), np.empty(width, z.dtype)
    for row in range(rows[0], rows[1]):
        here, below = lines[(row - rows[0]) % 2], lines[(row - rows[0] + 1) % 2]
        if row + 1 < rows[1]:
            _primal_row(z, ahead, item, row + 1, below)
        else:
            below = edges[1] if row + 1 < height else here
        if channels > 1:
            squares[:] = tiny
            for channel in range(channels):
                u, under = here[channel], below[channel]
                down, across = ahead[0, item, channel, row], ahead[1, item, channel, row]
                for x in range(width):
                    p = down[x] + eighth * (under[x] - u[x])
                    q = across[x] + eighth * (u[x + 1] - u[x])
                    squares[x] += p * p + q * q
        for channel in range(channels):
            u, under = here[channel], below[channel]
            down, across = ahead[0, item, channel, row], ahead[1, item, channel, row]
            old_down, old_across = dual[0, item, channel, row], dual[1, item, channel, row]
            for x in range(width):
                p = down[x] + eighth * (under[x] - u[x])
                q = across[x] + eighth * (u[x + 1] - u[x])
                length = np.sqrt(squares[x] if channels > 1 else p * p + q * q + tiny)
                factor = radius / max(length, radius)
                p, q = p * factor, q * factor
                down[x] = p + momentum * (p - old_down[x])
                across[x] = q + momentum * (q - old_across[x])
                old_down[x], old_across[x] = p, q


@kernel()
def _write_band(z: _Array, dual: _Array, image: _Array, item: int, rows: tuple[int, int]) -> None:
    line = np.empty((z.shape[1], z.shape[3] + 1), z.dtype)
    for row in range(rows[0], rows[1]):
        _primal_row(z, dual, item, row, line)
        for channel in range(z.shape[1]):
            source, target = line[channel], image[item, channel, row]
            for x in range(len(target)):
                target[x] = source[x]


@kernel()
def _ascend_serially(
    z: _Array, weight: _Array, dual: _Array, ahead: _Array, image: _Array, momenta: _Array
) -> None:
    edges = np.empty((2, z.shape[1], z.shape[3] + 1), z.dtype)
    rows: Any = (np.int64(0), z.shape[2])
    for item in range(len(z)):
        for momentum in momenta:
            _primal_row(z, ahead, item, rows[0], edges[0])
            _step_band(z, weight[item], dual, ahead, momentum, item, rows, edges)
        _write_band(z, dual, image, item, rows)


@kernel(parallel=True)
def _ascend_in_bands(
    bands: int,
    z: _Array,
    weight: _Array,
    dual: _Array,
    ahead: _Array,
    image: _Array,
    momenta: _Array,
) -> None:
    edges = np.empty((bands + 1, z.shape[1], z.shape[3] + 1), z.dtype)
    cuts = np.empty(bands + 1, np.int64)
    for band in range(bands + 1):
        cuts[band] = z.shape[2] * band // bands
    for item in range(len(z)):
        for momentum in momenta:
            for band in range(bands):
                _primal_row(z, ahead, item, cuts[band], edges[band])
            for band in prange(bands):
                rows = (cuts[band], cuts[band + 1])
                _step_band(z, weight[item], dual, ahead, momentum, item, rows, edges[band:])
        for band in prange(bands):
            _write_band(z, dual, image, item, (cuts[band], cuts[band + 1]))
