"""The steps of `tensor.ascend`, fused so that each row is worked on while it is in the cache."""

from typing import Any, TypeAlias

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from invprob.support.jit import kernel, shared_thread_pool

_Array: TypeAlias = NDArray[Any]

# Below this many values, waking the threads costs more than they save.
_SMALLEST_THREADED = 2**14


def ascend(
    z: Tensor, weight: Tensor, dual: Tensor, ahead: Tensor | None, momenta: list[float]
) -> tuple[Tensor, Tensor, Tensor]:
    """As `tensor.ascend`, but `dual` and `ahead` may be overwritten."""
    ahead = dual.clone() if ahead is None else ahead
    image = torch.empty_like(z, memory_format=torch.contiguous_format)
    # Fields are kept as (B, H, 2, C, W): rows from planes far apart would evict one another.
    fields = [field.permute(1, 3, 0, 2, 4).contiguous() for field in (dual, ahead)]
    arrays = [t.detach().contiguous().numpy() for t in (z, weight.flatten(), *fields, image)]
    arguments: Any = (*arrays, np.array(momenta, arrays[0].dtype))
    threads = torch.get_num_threads()
    if threads == 1 or z.numel() < _SMALLEST_THREADED:
        _ascend_serially(*arguments)
    else:
        with shared_thread_pool():
            _ascend_in_bands(min(threads, z.shape[2]), *arguments)
    return image, fields[0].permute(2, 0, 3, 1, 4), fields[1].permute(2, 0, 3, 1, 4)


# Counting the references to each row's views would cost as much as the arithmetic.
_row_kernel = kernel(_nrt=False)


@_row_kernel
def _primal_row(z: _Array, field: _Array, item: int, row: int, out: _Array) -> None:
    """One row of z + div(field) into `out` (C, W + 1), with its last pixel repeated.

    The field is zero at its far edges, so its last row also stands in for the one above the first.
    """
    for channel in range(z.shape[1]):
        source, target = z[item, channel, row], out[channel]
        down, across = field[item, row, 0, channel], field[item, row, 1, channel]
        above = field[item, row - 1, 0, channel]
        target[0] = source[0] + down[0] - above[0] + across[0]
        for x in range(len(source) - 1):
            target[x + 1] = source[x + 1] + down[x + 1] - above[x + 1] + across[x + 1] - across[x]
        target[-1] = target[-2]


@_row_kernel
def _step_row(
    radius: float,
    dual: _Array,
    ahead: _Array,
    momentum: float,
    item: int,
    row: int,
    here: _Array,
    below: _Array,
    shrink: _Array,
) -> None:
    """One step on one row of the field, from the primal `here` and `below`. `shrink` is scratch."""
    channels, width = dual.shape[3:]
    eighth, tiny = dual.dtype.type(0.125), dual.dtype.type(1e-30)
    if channels == 1:
        u, under = here[0], below[0]
        down, across = ahead[item, row, 0, 0], ahead[item, row, 1, 0]
        old_down, old_across = dual[item, row, 0, 0], dual[item, row, 1, 0]
        for x in range(width):
            p, q = down[x] + eighth * (under[x] - u[x]), across[x] + eighth * (u[x + 1] - u[x])
            factor = radius / max(np.sqrt(p * p + q * q + tiny), radius)
            p, q = p * factor, q * factor
            down[x] = p + momentum * (p - old_down[x])
            across[x] = q + momentum * (q - old_across[x])
            old_down[x], old_across[x] = p, q
        return
    for x in range(width):
        shrink[x] = tiny
    for channel in range(channels):
        u, under = here[channel], below[channel]
        down, across = ahead[item, row, 0, channel], ahead[item, row, 1, channel]
        for x in range(width):
            p, q = down[x] + eighth * (under[x] - u[x]), across[x] + eighth * (u[x + 1] - u[x])
            down[x], across[x] = p, q
            shrink[x] += p * p + q * q
    for x in range(width):
        shrink[x] = radius / max(np.sqrt(shrink[x]), radius)
    for direction in range(2):
        for channel in range(channels):
            moved, old = ahead[item, row, direction, channel], dual[item, row, direction, channel]
            for x in range(width):
                projected = moved[x] * shrink[x]
                moved[x], old[x] = projected + momentum * (projected - old[x]), projected


@_row_kernel
def _write_row(z: _Array, dual: _Array, image: _Array, item: int, row: int, line: _Array) -> None:
    _primal_row(z, dual, item, row, line)
    for channel in range(z.shape[1]):
        source, target = line[channel], image[item, channel, row]
        for x in range(len(target)):
            target[x] = source[x]


@kernel()
def _ascend_serially(
    z: _Array, weight: _Array, dual: _Array, ahead: _Array, image: _Array, momenta: _Array
) -> None:
    """All steps in one pass down the image, each a row behind the step before it."""
    items, channels, height, width = z.shape
    lines = np.empty((len(momenta) + 1, 2, channels, width + 1), z.dtype)
    shrink = np.empty(width, z.dtype)
    for item in range(items):
        for front in range(height + len(momenta)):
            for step in range(max(0, front - height + 1), min(len(momenta), front + 1)):
                row = front - step
                here, below = lines[step, row % 2], lines[step, 1 - row % 2]
                if row == 0:
                    _primal_row(z, ahead, item, row, here)
                if row + 1 < height:
                    _primal_row(z, ahead, item, row + 1, below)
                else:
                    below = here
                _step_row(weight[item], dual, ahead, momenta[step], item, row, here, below, shrink)
            if front >= len(momenta):
                _write_row(z, dual, image, item, front - len(momenta), lines[-1, 0])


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
    lines, shrink = edges[:2].copy(), np.empty(z.shape[3], z.dtype)
    for row in range(rows[0], rows[1]):
        here, below = lines[(row - rows[0]) % 2], lines[(row - rows[0] + 1) % 2]
        if row + 1 < rows[1]:
            _primal_row(z, ahead, item, row + 1, below)
        else:
            below = edges[1] if row + 1 < z.shape[2] else here
        _step_row(radius, dual, ahead, momentum, item, row, here, below, shrink)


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
            for row in range(cuts[band], cuts[band + 1]):
                _write_row(z, dual, image, item, row, edges[band])
