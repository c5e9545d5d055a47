"""BM3D's two operations on the CPU: the kernels, run over bands of the image on a thread pool."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.priors.bm3d import kernels
from invprob.priors.bm3d.stages import BLOCK, CODE_MASK, OUTSIDE, Stage
from invprob.support.threads import allowed_threads, in_parallel

# Rows of reference blocks in one job. It is fixed, so no result depends on the thread count.
_BAND = 8
_NEVER = 2**31 - 1


def match(guide: Tensor, limit: Tensor, stage: Stage) -> Tensor:
    """As `tensor.match`."""
    radius, span = stage.radius, 2 * stage.radius + 1
    codes = np.pad(stage.codes, ((0, 0), (0, -span % 8)), constant_values=_NEVER)
    margins = ((0, 0), (radius, radius), (radius, radius + 8))
    padded = np.pad(guide.numpy(), margins, constant_values=OUTSIDE)
    rows, columns = map(stage.positions, guide.shape[1:])
    limits = limit.flatten().numpy().view(np.int32) | CODE_MASK
    out = np.empty((len(guide), len(rows), len(columns), stage.group), np.int16)

    def work(job: tuple[int, slice]) -> None:
        item, band = job
        kernels.match(padded[item], rows[band], columns, codes, limits[item], out[item, band])

    jobs = [(item, band) for item in range(len(guide)) for band in _bands(rows)]
    list(in_parallel(work, jobs, allowed_threads()))
    return torch.from_numpy(out)


def collaborate(
    noisy: Tensor, basic: Tensor, matches: Tensor, sigma: Tensor, stage: Stage
) -> Tensor:
    """As `tensor.collaborate`."""
    batch, channels, height, width = noisy.shape
    image, pilot, groups = noisy.numpy(), basic.numpy(), matches.numpy()
    levels = (stage.strength * sigma).flatten().tolist()
    rows, columns = stage.positions(height), stage.positions(width)
    shifts = stage.displacements @ np.array([width, 1])
    matrices = np.array([[m, m.T] for m in (stage.analysis, stage.synthesis)], np.float32)

    def work(job: tuple[int, int, slice]) -> tuple[tuple[int, int, slice], NDArray[Any]]:
        item, channel, band = job
        top = max(rows[band][0] - stage.radius, 0)
        reach = (item, channel, slice(top, rows[band][-1] + stage.radius + BLOCK))
        part = np.zeros((2, *image[reach].shape), np.float32)
        corners = ((rows[band] - top)[:, None] * width + columns).ravel()
        found = groups[item, band].reshape(-1, stage.group)
        kernels.filter_band(
            *(image[reach], pilot[reach], corners, found, shifts, matrices.reshape(2, -1)),
            *(levels[item], stage.wiener, part[0], part[1]),
        )
        return reach, part

    sums, weights = np.zeros_like(image), np.zeros_like(image)
    planes = list(np.ndindex(batch, channels))
    jobs = [(item, channel, band) for item, channel in planes for band in _bands(rows)]
    for reach, part in in_parallel(work, jobs, allowed_threads()):
        sums[reach] += part[0]
        weights[reach] += part[1]
    for plane in planes:
        kernels.normalise(sums[plane], weights[plane], stage.window.astype(np.float32))
    return torch.from_numpy(sums)


def _bands(rows: NDArray[np.int64]) -> list[slice]:
    return [slice(first, first + _BAND) for first in range(0, len(rows), _BAND)]
