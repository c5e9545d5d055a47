"""The steps of `tensor.ascend` for volumes, in two passes each, whose planes the threads share."""

from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.support.jit import kernel
from invprob.support.threads import allowed_threads, in_parallel

_Array: TypeAlias = NDArray[Any]
_LEAST_FOR_A_THREAD = 2**18


def ascend(
    z: Tensor, weight: Tensor, dual: Tensor, ahead: Tensor | None, momenta: list[float]
) -> tuple[Tensor, Tensor, Tensor]:
    """As `tensor.ascend`, but `dual` and `ahead` may be overwritten."""
    ahead = dual.clone() if ahead is None else ahead
    image = torch.empty_like(z, memory_format=torch.contiguous_format)
    data, radii, old, new, u = (
        t.detach().contiguous().numpy() for t in (z, weight.flatten(), dual, ahead, image)
    )
    threads = min(allowed_threads(), z.numel() // _LEAST_FOR_A_THREAD + 1)
    parts = np.array_split(np.arange(z.shape[2]), threads)
    for momentum in np.array(momenta, data.dtype):
        list(in_parallel(partial(_primal, data, new, u), parts, threads))
        list(in_parallel(partial(_step, u, radii, old, new, momentum), parts, threads))
    list(in_parallel(partial(_primal, data, old, u), parts, threads))
    return image, torch.from_numpy(old), torch.from_numpy(new)


@kernel(_nrt=False)
def _primal(z: _Array, field: _Array, u: _Array, planes: _Array) -> None:
    """u = z + div(field). The field is zero at its far edges, which so stand in for index −1."""
    for b in range(z.shape[0]):
        for c in range(z.shape[1]):
            for d in planes:
                for i in range(z.shape[3]):
                    p, q, r = field[0, b, c, d, i], field[1, b, c, d, i], field[2, b, c, d, i]
                    behind, above = field[0, b, c, d - 1, i], field[1, b, c, d, i - 1]
                    source, target = z[b, c, d, i], u[b, c, d, i]
                    for j in range(len(source)):
                        target[j] = source[j] + p[j] - behind[j] + q[j] - above[j] + r[j]
                    for j in range(len(source) - 1):
                        target[j + 1] -= r[j]


@kernel()
def _step(
    u: _Array, radii: _Array, dual: _Array, ahead: _Array, momentum: float, planes: _Array
) -> None:
    _step_rows(u, radii, dual, ahead, momentum, planes, np.empty(u.shape[4], u.dtype))


@kernel(_nrt=False)
def _step_rows(
    u: _Array,
    radii: _Array,
    dual: _Array,
    ahead: _Array,
    momentum: float,
    planes: _Array,
    shrink: _Array,
) -> None:
    items, channels, depth, height, width = u.shape
    rate = u.dtype.type(1 / 12)
    for b in range(items):
        radius = radii[b]
        for d in planes:
            for i in range(height):
                for j in range(width):
                    shrink[j] = 1e-30
                for c in range(channels):
                    p, q, r = ahead[0, b, c, d, i], ahead[1, b, c, d, i], ahead[2, b, c, d, i]
                    here = u[b, c, d, i]
                    beyond, below = (
                        u[b, c, min(d + 1, depth - 1), i],
                        u[b, c, d, min(i + 1, height - 1)],
                    )
                    for j in range(width - 1):
                        r[j] += rate * (here[j + 1] - here[j])
                    for j in range(width):
                        p[j] += rate * (beyond[j] - here[j])
                        q[j] += rate * (below[j] - here[j])
                        shrink[j] += p[j] * p[j] + q[j] * q[j] + r[j] * r[j]
                for j in range(width):
                    shrink[j] = radius / max(np.sqrt(shrink[j]), radius)
                for axis in range(3):
                    for c in range(channels):
                        moved, old = ahead[axis, b, c, d, i], dual[axis, b, c, d, i]
                        for j in range(width):
                            projected = moved[j] * shrink[j]
                            moved[j], old[j] = (
                                projected + momentum * (projected - old[j]),
                                projected,
                            )
