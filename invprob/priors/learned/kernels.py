"""3×3 convolution by Winograd's F(4×4, 3×3), in Numba (Lavin and Gray, arXiv:1509.09308).

A 4×4 tile of the result is Aᵀ[(G w Gᵀ) ⊙ (Bᵀ x B)]A, for the 6×6 tile x around it. The sum over
channels is then 36 matrix products, with a quarter of the multiplications of the direct sum.
Images are flat float32 arrays of `shape` (items, height, width), with the channels last.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from invprob.support.jit import kernel
from invprob.support.simd import HAS_WIDE_REGISTERS, exceeds, load, multiply_block, store

_Array: TypeAlias = NDArray[np.float32]
_Shape: TypeAlias = tuple[int, int, int]

# Channels in a vector. Every layer's width is a multiple of it.
LANES = 16
# What `convolve` does with its sum s: s, max(s, 0), s + other, or s where other > 0.
PLAIN, RECTIFY, ADD, GATE = range(4)
# Tiles that are transformed together, so that their products stay in the cache.
_RUN = 32
# Tiles that are multiplied together, so that their sums fill the registers.
_ROWS = 8 if HAS_WIDE_REGISTERS else 4
# For functions that allocate nothing. Counting references would slow their loops.
_inner = kernel(_nrt=False)


@_inner
def _input_rule(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any) -> Any:
    """Bᵀ times six values."""
    p, q, r, s = e - c * 4, d - b * 4, e - c, (d - b) * 2
    return a * 4 - c * 5 + e, p + q, p - q, r + s, r - s, b * 4 - d * 5 + f


@_inner
def _output_rule(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any) -> Any:
    """Aᵀ times six values."""
    p, q, r, s = b + c, b - c, d + e, d - e
    return a + p + r, q + s * 2, p + r * 4, q + s * 8 + f


@_inner
def _gradient_rule(a: Any, b: Any, c: Any, d: Any) -> Any:
    """A times four values."""
    p, q, r, s = a + c, b + d, a + c * 4, b * 2 + d * 8
    return a, p + q, p - q, r + s, r - s, d


@_inner
def _load_four(array: _Array, at: int, step: int) -> Any:
    first, second = load(array, at, LANES), load(array, at + step, LANES)
    return first, second, load(array, at + 2 * step, LANES), load(array, at + 3 * step, LANES)


@_inner
def _load_six(array: _Array, at: int, step: int) -> Any:
    a, b, c, d = _load_four(array, at, step)
    return a, b, c, d, load(array, at + 4 * step, LANES), load(array, at + 5 * step, LANES)


@_inner
def _store_all(array: _Array, at: int, step: int, vectors: Any) -> None:
    for index in range(len(vectors)):
        store(array, at + index * step, vectors[index])


@kernel()
def _scratch(size: int) -> _Array:
    """Zeros, whose vectors each lie within one line of the cache."""
    spare = np.zeros(size + LANES, np.float32)
    start = LANES - np.intp(spare.ctypes.data) // 4 % LANES
    return spare[start : start + size]


@kernel()
def _corner(tile: int, shape: _Shape) -> tuple[int, int, int]:
    down, across = (shape[1] + 3) // 4, (shape[2] + 3) // 4
    return tile // (down * across), tile // across % down * 4, tile % across * 4


@kernel()
def _plane(channels: int) -> int:
    """The distance between a run's 36 matrices. The extra vector spreads them over the cache."""
    return _RUN * channels + LANES


@kernel()
def _square(
    image: _Array, shape: _Shape, channels: int, corner: _Shape, side: int, spare: _Array
) -> tuple[_Array, int, int]:
    """The array, start and row length of a square of pixels. Outside the image they are zero."""
    (_, height, width), (item, top, left) = shape, corner
    start = ((item * height + top) * width + left) * channels
    if 0 <= top <= height - side and 0 <= left <= width - side:
        return image, start, width * channels
    zero = load(np.zeros(LANES, np.float32), 0, LANES)
    for i in range(side):
        for j in range(side):
            inside = 0 <= top + i < height and 0 <= left + j < width
            for c in range(0, channels, LANES):
                at = start + (i * width + j) * channels + c
                value = load(image, at, LANES) if inside else zero
                store(spare, (i * side + j) * channels + c, value)
    return spare, 0, side * channels


@kernel()
def _transform_inputs(x: _Array, shape: _Shape, channels: int, tiles: range, out: _Array) -> None:
    """out (36, tile, channel) = Bᵀ x B."""
    spare, half = _scratch(36 * channels), _scratch(36 * LANES)
    plane = _plane(channels)
    for slot, tile in enumerate(tiles):
        item, top, left = _corner(tile, shape)
        source, start, row = _square(x, shape, channels, (item, top - 1, left - 1), 6, spare)
        for c in range(0, channels, LANES):
            for i in range(6):
                p, q, r, s, t, u = _load_six(source, start + i * row + c, channels)
                _store_all(half, i * LANES, 6 * LANES, _input_rule(p, q, r, s, t, u))
            for j in range(6):
                p, q, r, s, t, u = _load_six(half, 6 * j * LANES, LANES)
                to = j * plane + slot * channels + c
                _store_all(out, to, 6 * plane, _input_rule(p, q, r, s, t, u))


@kernel()
def _transform_gradients(
    dy: _Array, shape: _Shape, channels: int, tiles: range, out: _Array
) -> None:
    """out (36, channel // LANES, tile, LANES) = A dy Aᵀ."""
    spare, half = _scratch(16 * channels), _scratch(24 * LANES)
    plane = _plane(channels)
    for slot, tile in enumerate(tiles):
        source, start, row = _square(dy, shape, channels, _corner(tile, shape), 4, spare)
        for c in range(0, channels, LANES):
            for i in range(4):
                p, q, r, s = _load_four(source, start + i * row + c, channels)
                _store_all(half, i * LANES, 4 * LANES, _gradient_rule(p, q, r, s))
            for j in range(6):
                p, q, r, s = _load_four(half, 4 * j * LANES, LANES)
                to = j * plane + c * _RUN + slot * LANES
                _store_all(out, to, 6 * plane, _gradient_rule(p, q, r, s))


@kernel()
def _transform_products(
    products: _Array, shape: _Shape, tiles: range, finish: int, other: _Array, out: _Array
) -> None:
    """out = Aᵀ m A, for products m (36, channel // LANES, tile, LANES)."""
    (items, height, width), half = shape, _scratch(24 * LANES)
    channels = len(out) // (items * height * width)
    plane = _plane(channels)
    for slot, tile in enumerate(tiles):
        item, top, left = _corner(tile, shape)
        for c in range(0, channels, LANES):
            for j in range(6):
                at = j * plane + c * _RUN + slot * LANES
                p, q, r, s, t, u = _load_six(products, at, 6 * plane)
                _store_all(half, j * LANES, 6 * LANES, _output_rule(p, q, r, s, t, u))
            for i in range(min(4, height - top)):
                p, q, r, s, t, u = _load_six(half, 6 * i * LANES, LANES)
                sums = _output_rule(p, q, r, s, t, u)
                for j in range(min(4, width - left)):
                    to = ((item * height + top + i) * width + left + j) * channels + c
                    value = sums[j]
                    if finish == RECTIFY:
                        value = value * exceeds(value, 0)
                    elif finish == ADD:
                        value = value + load(other, to, LANES)
                    elif finish == GATE:
                        value = value * exceeds(load(other, to, LANES), 0)
                    store(out, to, value)


@_inner
def _four_rows(a: _Array, at: int, row: int, step: int, b: _Array, start: int, terms: int) -> Any:
    """Σₖ a[at + n·row + k·step] · (vector k of b from `start`), for n = 0 to 3."""
    # Unsigned, so that Numba does not test each index for a negative value.
    i, stride = np.uintp(at), np.uintp(step)
    second, third, fourth = np.uintp(row), np.uintp(2 * row), np.uintp(3 * row)
    v = load(b, start, LANES)
    p, q, r, s = v * a[i], v * a[i + second], v * a[i + third], v * a[i + fourth]
    for k in range(1, terms):
        i += stride
        v = load(b, start + k * LANES, LANES)
        p, q = p + v * a[i], q + v * a[i + second]
        r, s = r + v * a[i + third], s + v * a[i + fourth]
    return p, q, r, s


@_inner
def _multiply(v: _Array, u: _Array, inputs: int, outputs: int, tiles: int, m: _Array) -> None:
    """m = v u, for each of the 36."""
    for n in range(36):
        c = 0
        while c < outputs:
            # Three vectors at a time, but never so that one is left over.
            left = (outputs - c) // LANES
            vectors = 1 if not HAS_WIDE_REGISTERS else 2 if left == 4 else min(left, 3)
            weights = u, (n * outputs + c) * inputs, inputs * LANES
            for slot in range(0, tiles, _ROWS):
                rows = v, n * _plane(inputs) + slot * inputs, inputs
                sums = m, n * _plane(outputs) + c * _RUN + slot * LANES, _RUN * LANES
                if vectors == 3:
                    multiply_block(_ROWS, 3, rows, weights, inputs, sums)
                elif vectors == 2:
                    multiply_block(_ROWS, 2, rows, weights, inputs, sums)
                else:
                    multiply_block(_ROWS, 1, rows, weights, inputs, sums)
            c += vectors * LANES


@_inner
def _accumulate(v: _Array, dm: _Array, inputs: int, outputs: int, tiles: int, du: _Array) -> None:
    """du += vᵀ dm, for each of the 36."""
    for n in range(36):
        for c in range(0, outputs, LANES):
            for k in range(0, inputs, 4):
                at, start = n * _plane(inputs) + k, n * _plane(outputs) + c * _RUN
                p, q, r, s = _four_rows(v, at, 1, inputs, dm, start, tiles)
                to = (n * outputs + c) * inputs + k * LANES
                e, f, g, h = _load_four(du, to, LANES)
                _store_all(du, to, LANES, (e + p, f + q, g + r, h + s))


@kernel()
def _share(shape: _Shape, part: tuple[int, int]) -> range:
    """The tiles of `part`, which is (worker, workers)."""
    count = shape[0] * ((shape[1] + 3) // 4) * ((shape[2] + 3) // 4)
    return range(count * part[0] // part[1], count * (part[0] + 1) // part[1])


@kernel()
def convolve(
    x: _Array, shape: _Shape, u: _Array, finish: int, other: _Array, out: _Array, part: Any
) -> None:
    """Convolve x with the weights u = G w Gᵀ, laid out (36, outputs // LANES, inputs, LANES)."""
    inputs, outputs, share = u.shape[2], u.shape[1] * LANES, _share(shape, part)
    v, m = _scratch(36 * _plane(inputs)), _scratch(36 * _plane(outputs))
    for first in range(share.start, share.stop, _RUN):
        tiles = range(first, min(first + _RUN, share.stop))
        _transform_inputs(x, shape, inputs, tiles, v)
        _multiply(v, u.ravel(), inputs, outputs, len(tiles), m)
        _transform_products(m, shape, tiles, finish, other, out)


@kernel()
def correlate(x: _Array, dy: _Array, shape: _Shape, du: _Array, part: Any) -> None:
    """Add the gradient of `convolve` in u to du[worker]."""
    inputs, outputs, share = du.shape[3], du.shape[2] * LANES, _share(shape, part)
    v, dm = _scratch(36 * _plane(inputs)), _scratch(36 * _plane(outputs))
    for first in range(share.start, share.stop, _RUN):
        tiles = range(first, min(first + _RUN, share.stop))
        _transform_inputs(x, shape, inputs, tiles, v)
        _transform_gradients(dy, shape, outputs, tiles, dm)
        _accumulate(v, dm, inputs, outputs, len(tiles), du[part[0]].ravel())
