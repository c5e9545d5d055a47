"""The Numba kernels behind `cpu`. They take the cells under each footprint in pairs.

`image` is (rows, columns × lanes), and `sinogram` (views, cells × lanes), with spare cells at the
end. x and y place the columns and rows. A sweep adds to the sinogram, or to the image.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from invprob.support.jit import kernel
from invprob.support.simd import load, store

_Array: TypeAlias = NDArray[Any]

LANES = 16
# So many views stay in the cache while the image passes by.
_VIEWS_AT_ONCE = 8

# Counting the references to each row's views would cost as much as the arithmetic.
_row_kernel = kernel(_nrt=False)


@_row_kernel
def footprints(
    view: _Array, x: _Array, y: float, cells: int, for_fbp: bool, boxes: _Array, first: _Array
) -> int:
    """Each box's low end, high end, height and first cell. Returns the most cells under one."""
    real = x.dtype.type
    zero, half, one, end = real(0), real(0.5), real(1), real(cells)
    a, b, c, d, e = view[0], view[1], view[2], view[3], view[4]
    low, high, height = boxes[0], boxes[1], boxes[2]
    offset, depth = b * y + c, e * y + one
    if d == 0 and e == 0:
        width = max(abs(a), abs(b))
        level = (one if for_fbp else np.sqrt(a * a + b * b)) / width
        for j in range(len(x)):
            u = a * x[j] + offset
            low[j] = min(max(u - half * width, zero), end)
            high[j] = min(max(u + half * width, zero), end)
            height[j] = level
    else:
        for j in range(len(x)):
            scale = one / (d * x[j] + depth)
            u = (a * x[j] + offset) * scale
            across, down = abs(a - d * u), abs(b - e * u)
            larger = max(across, down)
            low[j] = min(max(u - half * larger * scale, zero), end)
            high[j] = min(max(u + half * larger * scale, zero), end)
            height[j] = (scale if for_fbp else np.sqrt(across * across + down * down)) / larger
    further = np.int32(0)
    for j in range(len(x)):
        first[j] = cell = np.int32(low[j])
        further = max(further, np.int32(np.int32(high[j]) - cell))
    return int(further) + 1


@kernel(inline="always")
def _pair(boxes: _Array, j: int, tap: int) -> tuple[Any, Any]:
    """The weights of box j in the cells that lie `tap` and `tap` + 1 beyond its first."""
    real, low, high, height = boxes.dtype.type, boxes[0, j], boxes[1, j], boxes[2, j]
    edge = np.floor(low) + real(tap + 1)
    even = max(min(high, edge) - max(low, edge - real(1)), real(0))
    return even * height, max(min(high - edge, real(1)), real(0)) * height


@_row_kernel
def _spread_one(
    pixels: _Array, line: _Array, boxes: _Array, first: _Array, tap: int, pairs: _Array
) -> None:
    """`line` has a pair for each cell: what falls on it, and what falls on the next one."""
    for j in range(len(first)):
        even, odd = _pair(boxes, j, tap)
        pairs[2 * j], pairs[2 * j + 1] = even * pixels[j], odd * pixels[j]
    for j in range(len(first)):
        at = 2 * (first[j] + tap)
        store(line, at, load(line, at, 2) + load(pairs, 2 * j, 2))


@_row_kernel
def _collect_one(
    pixels: _Array, line: _Array, boxes: _Array, first: _Array, tap: int, pairs: _Array
) -> None:
    for j in range(len(first)):
        store(pairs, 2 * j, load(line, first[j] + tap, 2))
    for j in range(len(first)):
        even, odd = _pair(boxes, j, tap)
        pixels[j] += even * pairs[2 * j] + odd * pairs[2 * j + 1]


@_row_kernel
def _apply_lanes(
    pixels: _Array,
    line: _Array,
    boxes: _Array,
    first: _Array,
    tap: int,
    weights: _Array,
    is_forward: bool,
) -> None:
    even, odd = weights[0], weights[1]
    for j in range(len(first)):
        even[j], odd[j] = _pair(boxes, j, tap)
    if is_forward:
        # One cell of the pair at a time, so that no sum waits for its neighbour's.
        for k in range(2):
            weight = weights[k]
            for j in range(len(first)):
                at, values = (first[j] + tap + k) * LANES, load(pixels, j * LANES, LANES)
                store(line, at, load(line, at, LANES) + values * weight[j])
    else:
        for j in range(len(first)):
            at, total = (first[j] + tap) * LANES, load(pixels, j * LANES, LANES)
            total = total + load(line, at, LANES) * even[j]
            store(pixels, j * LANES, total + load(line, at + LANES, LANES) * odd[j])


@kernel()
def sweep_one(
    image: _Array,
    sinogram: _Array,
    views: _Array,
    x: _Array,
    y: _Array,
    cells: int,
    for_fbp: bool,
    is_forward: bool,
) -> None:
    boxes, first = np.empty((3, len(x)), x.dtype), np.empty(len(x), np.uint32)
    pairs = np.empty(2 * len(x), x.dtype)
    for block in range(0, len(views), _VIEWS_AT_ONCE):
        for row in range(len(y)):
            for view in range(block, min(block + _VIEWS_AT_ONCE, len(views))):
                taps = footprints(views[view], x, y[row], cells, for_fbp, boxes, first)
                for tap in range(0, taps, 2):
                    if is_forward:
                        _spread_one(image[row], sinogram[view], boxes, first, tap, pairs)
                    else:
                        _collect_one(image[row], sinogram[view], boxes, first, tap, pairs)


@kernel()
def sweep_lanes(
    image: _Array,
    sinogram: _Array,
    views: _Array,
    x: _Array,
    y: _Array,
    cells: int,
    for_fbp: bool,
    is_forward: bool,
) -> None:
    boxes, first = np.empty((3, len(x)), x.dtype), np.empty(len(x), np.uint32)
    weights = np.empty((2, len(x)), x.dtype)
    for block in range(0, len(views), _VIEWS_AT_ONCE):
        for row in range(len(y)):
            for view in range(block, min(block + _VIEWS_AT_ONCE, len(views))):
                taps = footprints(views[view], x, y[row], cells, for_fbp, boxes, first)
                for tap in range(0, taps, 2):
                    _apply_lanes(image[row], sinogram[view], boxes, first, tap, weights, is_forward)
