"""Block matching and collaborative filtering of a band of reference blocks, in Numba."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from invprob.priors.bm3d.stages import CODE_MASK, LARGEST_GROUP
from invprob.support.jit import kernel
from invprob.support.simd import (
    deposit,
    exceeds,
    insert_sorted,
    lanes_below,
    load,
    lowest_bit,
    store,
    tagged,
    total,
    transform,
)

_Array: TypeAlias = NDArray[Any]

# Reference blocks that are matched together: their column sums stay in the first-level cache.
_RUN = 24
_HALF_ROOT = np.float32(0.5**0.5)


@kernel()
def match(
    padded: _Array, rows: _Array, columns: _Array, codes: _Array, limit: int, out: _Array
) -> None:
    """Fill `out` (rows, columns, group) with the codes of the nearest blocks, then with −1.

    The lanes of a vector are horizontal displacements. `codes` is padded to whole vectors.
    """
    span, lanes = codes.shape
    radius, width, group = span // 2, padded.shape[1], out.shape[2]
    image, tags = padded.ravel(), codes.ravel()
    sums = np.empty(8 * (_RUN + 1) * lanes, np.float32)
    best = np.empty(_RUN * LARGEST_GROUP, np.int32)
    keys = np.empty(lanes, np.int32)
    for row in range(len(rows)):
        for first in range(0, len(columns), _RUN):
            count, left = min(_RUN, len(columns) - first), columns[first]
            origin = (rows[row] + radius) * width + left + radius
            best[:] = limit
            for turn in range(span):
                # Outwards from the centre, so that good matches tighten the bound early.
                dy = (turn + 1) // 2 * (1 if turn % 2 else -1)
                for x in range(columns[first + count - 1] + 8 - left):
                    here = origin + x
                    there = here + dy * width - radius
                    r0, r1 = image[here], image[here + width]
                    r2, r3 = image[here + 2 * width], image[here + 3 * width]
                    r4, r5 = image[here + 4 * width], image[here + 5 * width]
                    r6, r7 = image[here + 6 * width], image[here + 7 * width]
                    for lane in range(0, lanes, 8):
                        at = there + lane
                        a, b = load(image, at, 8) - r0, load(image, at + width, 8) - r1
                        c, d = (
                            load(image, at + 2 * width, 8) - r2,
                            load(image, at + 3 * width, 8) - r3,
                        )
                        e, f = (
                            load(image, at + 4 * width, 8) - r4,
                            load(image, at + 5 * width, 8) - r5,
                        )
                        g, h = (
                            load(image, at + 6 * width, 8) - r6,
                            load(image, at + 7 * width, 8) - r7,
                        )
                        squares = a * a + b * b + c * c + d * d + e * e + f * f + g * g + h * h
                        store(sums, x * lanes + lane, squares)
                for block in range(count):
                    slot, better = block * LARGEST_GROUP, 0
                    bound = best[slot + group - 1]
                    for lane in range(0, lanes, 8):
                        at = (columns[first + block] - left) * lanes + lane
                        distance = load(sums, at, 8)
                        for x in range(1, 8):
                            distance = distance + load(sums, at + x * lanes, 8)
                        found = tagged(
                            distance, ~CODE_MASK, load(tags, (dy + radius) * lanes + lane, 8)
                        )
                        store(keys, lane, found)
                        better |= lanes_below(found, bound) << lane
                    if better:
                        ascending = load(best, slot, LARGEST_GROUP)
                        while better:
                            ascending = insert_sorted(ascending, keys[lowest_bit(better)])
                            better &= better - 1
                        store(best, slot, ascending)
            for block in range(count):
                for member in range(group):
                    key = best[block * LARGEST_GROUP + member]
                    out[row, first + block, member] = key & CODE_MASK if key < limit else -1


@kernel(inline="always")
def _butterflies(blocks: _Array, size: int, gap: int) -> None:
    """One level of the Haar transform across a group, in place. It is its own inverse."""
    for member in range(0, size, 2 * gap):
        for part in range(64 * member, 64 * member + 64, 32):
            a, b = load(blocks, part, 32) * _HALF_ROOT, load(blocks, part + 64 * gap, 32)
            store(blocks, part, a + b * _HALF_ROOT)
            store(blocks, part + 64 * gap, a - b * _HALF_ROOT)


@kernel(inline="always")
def _analyse(
    image: _Array, members: _Array, size: int, width: int, matrices: _Array, blocks: _Array
) -> None:
    for member in range(size):
        transform(image, members[member], width, matrices, blocks, 64 * member)
    gap = 1
    while gap < size:
        _butterflies(blocks, size, gap)
        gap *= 2


@kernel(inline="always")
def _shrink(blocks: _Array, guide: _Array, size: int, level: float, wiener: bool) -> float:
    """Scale each coefficient but the group's mean. Returns the noise energy that is left."""
    mean, squared = blocks[0], np.float32(level * level)
    guide[0] = 1e9
    energy = load(blocks, 0, 16) * np.float32(0)
    for at in range(0, 64 * size, 16):
        power = load(guide, at, 16) * load(guide, at, 16)
        gain = power / (power + squared) if wiener else exceeds(power, squared)
        store(blocks, at, load(blocks, at, 16) * gain)
        energy = energy + gain * gain
    blocks[0] = mean
    left: float = total(energy)
    return left


@kernel()
def filter_band(
    noisy: _Array,
    basic: _Array,
    corners: _Array,
    matches: _Array,
    shifts: _Array,
    matrices: _Array,
    level: float,
    wiener: bool,
    sums: _Array,
    weights: _Array,
) -> None:
    """Filter the groups of one plane, whose reference blocks start at the flat `corners`.

    Adds each weighted estimate to `sums`, and its weight to `weights` at the block's corner.
    """
    width = noisy.shape[1]
    image, pilot = noisy.ravel(), basic.ravel()
    estimates, mass = sums.ravel(), weights.ravel()
    analysis, synthesis = matrices[0], matrices[1]
    scratch = np.empty(128 * LARGEST_GROUP + 16, np.float32)
    aligned = -np.int64(scratch.ctypes.data) % 64 // 4
    blocks = scratch[aligned : aligned + 64 * LARGEST_GROUP]
    guide = scratch[aligned + 64 * LARGEST_GROUP :] if wiener else blocks
    members = np.empty(LARGEST_GROUP, np.int64)
    for reference in range(len(corners)):
        size = matches.shape[1]
        while matches[reference, size - 1] < 0:
            size //= 2
        for member in range(size):
            members[member] = corners[reference] + shifts[matches[reference, member]]
        _analyse(image, members, size, width, analysis, blocks)
        if wiener:
            _analyse(pilot, members, size, width, analysis, guide)
        weight = np.float32(1 / _shrink(blocks, guide, size, level, wiener))
        gap = size // 2
        while gap:
            _butterflies(blocks, size, gap)
            gap //= 2
        for member in range(size):
            deposit(blocks, 64 * member, synthesis, weight, estimates, members[member], width)
            mass[members[member]] += weight


@kernel()
def normalise(sums: _Array, weights: _Array, window: _Array) -> None:
    """Divide `sums` by the total weight at each pixel: `weights`, spread by the window."""
    height, width = sums.shape
    above, line = np.zeros(width + 7, np.float32), np.empty(width, np.float32)
    for row in range(height):
        above[:] = 0
        line[:] = 0
        for tap in range(min(8, row + 1)):
            source, target = weights[row - tap], above[7:]
            for x in range(width):
                target[x] += window[tap] * source[x]
        for tap in range(8):
            source = above[7 - tap :]
            for x in range(width):
                line[x] += window[tap] * source[x]
        target = sums[row]
        for x in range(width):
            target[x] /= line[x]
