"""A cone's projection in Numba, with each column of voxels along the lanes of the vectors.

Across the detector a column has the footprint of a fan's pixel. Along it, its voxels are magnified
alike. What falls on a row is then a difference of the column's running sum, so the kernel only
interpolates running sums, and the differences are taken once at the end. The transpose does the
same with the running sums of the detector's columns.
"""

from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from invprob.operators.radon.geometry import Geometry
from invprob.operators.radon.kernels import LANES, footprints
from invprob.support.jit import kernel
from invprob.support.simd import interpolated, load, store
from invprob.support.threads import in_parallel

_Array: TypeAlias = NDArray[Any]
_VIEWS_AT_ONCE = 4


def project(volumes: Tensor, views: Tensor, geometry: Geometry, for_fbp: bool) -> Tensor:
    """(N, D, H, W) -> (N, views, rows, cells)."""
    return torch.stack([_applied(each, views, geometry, for_fbp, True) for each in volumes])


def back_project(scans: Tensor, views: Tensor, geometry: Geometry, for_fbp: bool) -> Tensor:
    return torch.stack([_applied(each, views, geometry, for_fbp, False) for each in scans])


def _applied(
    given: Tensor, views: Tensor, geometry: Geometry, for_fbp: bool, is_forward: bool
) -> Tensor:
    cone, (height, width) = geometry.cone, geometry.shape
    assert cone is not None
    # Sums that start from zero, and go on level for as far as a vector may read.
    columns = given.movedim(0 if is_forward else 1, 2)
    sums = pad(columns, (1, 2 * LANES + (-columns.shape[2] - 1) % LANES)).cumsum_(2)
    lines, count = (
        ((len(views), geometry.cells), cone.rows) if is_forward else ((height, width), cone.depth)
    )
    result = given.new_zeros(*lines, (count + LANES) // LANES * LANES)
    voxels, cells = (
        t.contiguous().numpy() for t in ((sums, result) if is_forward else (result, sums))
    )
    y, x = ((np.arange(n) - (n - 1) / 2).astype(voxels.dtype) for n in (height, width))
    along = np.array([cone.centre + 0.5, cone.bottom, cone.spacing], voxels.dtype)
    coefficients, threads = views.contiguous().numpy(), torch.get_num_threads()

    def work(part: slice) -> None:
        some, rows = (part, slice(None)) if is_forward else (slice(None), part)
        _sweep(
            voxels[rows], cells[some], coefficients[some], x, y[rows], along, for_fbp, is_forward
        )

    size = -(-lines[0] // threads)
    list(in_parallel(work, [slice(k * size, (k + 1) * size) for k in range(threads)], threads))
    return result[..., : count + 1].diff().movedim(2, 1 if is_forward else 0)


@kernel(_nrt=False)
def _row(
    voxels: _Array,
    cells: _Array,
    boxes: _Array,
    first: _Array,
    magnifications: _Array,
    along: _Array,
    for_fbp: bool,
    is_forward: bool,
    line: _Array,
) -> None:
    """One row of columns in one view. Voxel edge k falls on row edge centre + m·(bottom + k)."""
    real, centre, bottom = voxels.dtype.type, along[0], along[1]
    for j in range(len(voxels)):
        low, high, m, column = boxes[0, j], boxes[1, j], magnifications[j], voxels[j]
        height, start = boxes[2, j] / m if for_fbp else boxes[2, j], centre + m * bottom
        if is_forward:
            for k in range(0, cells.shape[1], LANES):
                store(line, k, interpolated(column, (real(k) - start) / m, real(1) / m, LANES) * m)
        cell = first[j]
        while real(cell) < high:
            weight, own = height * (min(high, real(cell + 1)) - max(low, real(cell))), cells[cell]
            if is_forward:
                for k in range(0, len(own), LANES):
                    store(own, k, load(own, k, LANES) + load(line, k, LANES) * weight)
            elif cell == first[j]:
                for k in range(0, len(own), LANES):
                    store(line, k, load(own, k, LANES) * weight)
            else:
                for k in range(0, len(own), LANES):
                    store(line, k, load(line, k, LANES) + load(own, k, LANES) * weight)
            cell += 1
        if not is_forward and cell > first[j]:
            for k in range(0, len(column), LANES):
                store(
                    column,
                    k,
                    load(column, k, LANES) + interpolated(line, start + m * real(k), m, LANES),
                )


@kernel()
def _sweep(
    voxels: _Array,
    cells: _Array,
    views: _Array,
    x: _Array,
    y: _Array,
    along: _Array,
    for_fbp: bool,
    is_forward: bool,
) -> None:
    boxes, first = np.empty((3, len(x)), x.dtype), np.empty(len(x), np.uint32)
    magnifications, line = np.empty(len(x), x.dtype), np.empty(cells.shape[2], x.dtype)
    for block in range(0, len(views), _VIEWS_AT_ONCE):
        for i in range(len(y)):
            for v in range(block, min(block + _VIEWS_AT_ONCE, len(views))):
                footprints(views[v], x, y[i], cells.shape[1], for_fbp, boxes, first)
                for j in range(len(x)):
                    depth = views[v, 3] * x[j] + views[v, 4] * y[i] + x.dtype.type(1)
                    magnifications[j] = x.dtype.type(1) / (along[2] * depth)
                _row(
                    voxels[i],
                    cells[v],
                    boxes,
                    first,
                    magnifications,
                    along,
                    for_fbp,
                    is_forward,
                    line,
                )
