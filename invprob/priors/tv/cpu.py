"""The steps of `tensor.ascend`, fused so that each row is worked on while it is in the cache."""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.support.jit import kernel
from invprob.support.threads import allowed_threads, in_parallel

_Array: TypeAlias = NDArray[Any]

# Values times steps. Below this, starting a thread costs more than it saves.
_LEAST_WORK_PER_THREAD = 2**20
# The rows that are computed twice at each cut grow with the steps of a pass.
_STEPS_PER_PASS = 10


def ascend(
    z: Tensor, weight: Tensor, dual: Tensor, ahead: Tensor | None, momenta: list[float]
) -> tuple[Tensor, Tensor, Tensor]:
    """As `tensor.ascend`, but `dual` and `ahead` may be overwritten."""
    ahead = dual.clone() if ahead is None else ahead
    image = torch.empty_like(z, memory_format=torch.contiguous_format)
    # Fields are kept as (B, H, 2, C, W): rows from planes far apart would evict one another.
    fields = [field.permute(1, 3, 0, 2, 4).contiguous() for field in (dual, ahead)]
    arrays: Any = [t.detach().contiguous().numpy() for t in (z, weight.flatten(), *fields, image)]
    schedule = np.array(momenta, arrays[0].dtype)
    steps = min(len(momenta), _STEPS_PER_PASS)
    worthwhile = z.numel() * steps // _LEAST_WORK_PER_THREAD
    bands = min(allowed_threads(), worthwhile, z.shape[2] // (4 * steps + 4))
    if bands <= 1:
        whole: Any = (*arrays, schedule, 0, z.shape[2])
        _ascend_rows(*whole)
    else:
        for first in range(0, len(schedule), steps):
            _ascend_in_bands(bands, arrays, schedule[first : first + steps])
    return image, fields[0].permute(2, 0, 3, 1, 4), fields[1].permute(2, 0, 3, 1, 4)


def _ascend_in_bands(bands: int, arrays: list[_Array], momenta: _Array) -> None:
    """Each thread takes all the steps on a band of its own.

    A step reaches one row up and down, so only the rows near a cut come out wrong. They are taken
    from a copy of the strip around the cut, which is stepped apart.
    """
    z, weight, dual, ahead, image = arrays
    reach = len(momenta) + 1
    cuts = [z.shape[2] * band // bands for band in range(bands + 1)]
    strips = {}
    for cut in cuts[1:-1]:
        rows = slice(cut - 2 * reach, cut + 2 * reach)
        part, fields = z[:, :, rows].copy(), (dual[:, rows].copy(), ahead[:, rows].copy())
        strips[cut] = [part, weight, *fields, np.empty_like(part)]
    jobs: list[Any] = [(*arrays, momenta, *rows) for rows in pairwise(cuts)]
    jobs += [(*strip, momenta, 0, 4 * reach) for strip in strips.values()]
    list(in_parallel(lambda job: _ascend_rows(*job), jobs, bands))
    for cut, (_, _, strip_dual, strip_ahead, strip_image) in strips.items():
        rows, middle = slice(cut - reach, cut + reach), slice(reach, -reach)
        dual[:, rows], ahead[:, rows] = strip_dual[:, middle], strip_ahead[:, middle]
        image[:, :, rows] = strip_image[:, :, middle]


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
def _ascend_rows(
    z: _Array,
    weight: _Array,
    dual: _Array,
    ahead: _Array,
    image: _Array,
    momenta: _Array,
    top: int,
    bottom: int,
) -> None:
    """All steps in one pass down these rows, each a row behind the step before it."""
    items, channels, _, width = z.shape
    lines = np.empty((len(momenta) + 1, 2, channels, width + 1), z.dtype)
    shrink = np.empty(width, z.dtype)
    for item in range(items):
        for front in range(top, bottom + len(momenta)):
            for step in range(max(0, front - bottom + 1), min(len(momenta), front - top + 1)):
                row = front - step
                here, below = lines[step, row % 2], lines[step, 1 - row % 2]
                if row == top:
                    _primal_row(z, ahead, item, row, here)
                if row + 1 < bottom:
                    _primal_row(z, ahead, item, row + 1, below)
                else:
                    below = here
                _step_row(weight[item], dual, ahead, momenta[step], item, row, here, below, shrink)
            if front - top >= len(momenta):
                _write_row(z, dual, image, item, front - len(momenta), lines[-1, 0])
