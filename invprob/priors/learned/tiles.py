"""Applying the network to images of any size, in pieces that suit the processor."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import TypeAlias

from torch import Tensor

from invprob.priors.adapters import mirror_to
from invprob.priors.base import kernel_serves
from invprob.priors.learned.network import Network, Use
from invprob.support.threads import allowed_threads, in_parallel, torch_threads

# The side of the most pixels in one pass of the network. On a CPU, a layer's output then stays
# under 32 MB, which the C library reuses where it would fetch anything larger from the system.
_CPU_TILE, _GPU_TILE = 768, 2304
# The context on each side of a tile. Pixels further away hardly change the result.
_MARGIN = 32

# From tiles of these items, or of these planes if z is not RGB, to the levels of their grain.
Grain: TypeAlias = Callable[[Tensor, slice], Tensor]
# A tile's span along an axis, and the part of that span which is kept.
_Span: TypeAlias = tuple[slice, slice]


def in_tiles(
    network: Network,
    z: Tensor,
    sigma: Tensor,
    is_grey: Tensor,
    use: Use,
    grain: Grain | None = None,
) -> Tensor:
    """Apply the network to a few small images at a time, or to a large one piece by piece."""
    count, channels, height, width = z.shape
    most = _CPU_TILE if z.is_cpu else _GPU_TILE
    together = max(most**2 // (height * width), 1)
    groups = [slice(first, first + together) for first in range(0, count, together)]
    spans = (_spans(length, most, network.multiple) for length in (height, width))
    jobs = list(itertools.product(groups, *spans))

    def denoise(job: tuple[slice, _Span, _Span]) -> Tensor:
        items, (rows, kept_rows), (columns, kept_columns) = job
        tile = z[items, :, rows, columns]
        tile = mirror_to(tile, *(side + -side % network.multiple for side in tile.shape[2:]))
        tile = tile.expand(-1, 3, -1, -1)
        if grain is None:
            estimate: Tensor = network(tile, sigma[items], is_grey[items], [use])
        else:
            estimate = network.without_grain(
                tile, sigma[items] * grain(tile, items), is_grey[items]
            )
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


def _spans(length: int, most: int, multiple: int) -> Iterator[_Span]:
    tiles = max(math.ceil((length - 2 * _MARGIN) / (most - 2 * _MARGIN)), 1)
    # All tiles lie on one grid of the network's coarsest level, so neighbours agree.
    stride = math.ceil(length / tiles / multiple) * multiple
    for start in range(0, length, stride):
        first, stop = max(start - _MARGIN, 0), min(start + stride, length)
        yield slice(first, min(stop + _MARGIN, length)), slice(start - first, stop - first)
