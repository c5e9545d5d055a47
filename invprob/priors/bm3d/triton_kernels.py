# Triton compiles a kernel's annotations, so only the arguments that need one have one.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-calls, allow-untyped-decorators
"""BM3D's two operations in Triton. A program takes one reference block, and keeps its distances
or its group's spectrum in registers."""

from functools import cache

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from invprob.priors.bm3d import stages
from invprob.priors.bm3d.stages import OUTSIDE, Stage
from invprob.priors.bm3d.tensor import haar_matrices, table
from invprob.support.constants import Constant

_CODE_MASK = tl.constexpr(stages.CODE_MASK)
_NEVER = tl.constexpr(2**31 - 1)
_PIXELS_AT_ONCE = 256
# Unless told otherwise, Triton compiles again for sizes that 16 divides, and for those that are 1.
_SIZES = ("channels", "height", "width", "size")


def match(guide: Tensor, limit: Tensor, stage: Stage) -> Tensor:
    """As `tensor.match`."""
    batch, height, width = guide.shape
    rows, columns = (len(stage.positions(side)) for side in (height, width))
    padded = pad(guide, (stage.radius,) * 4, value=OUTSIDE).contiguous()
    found = guide.new_empty(batch, rows, columns, stage.group, dtype=torch.int16)
    # Triton's vectors have a power of two of values. Two of them fit 39² far better than one.
    head = triton.next_power_of_2(stage.codes.size) // 2
    bm3d_match[(batch * rows * columns,)](
        *(padded, limit.contiguous(), table(stage, "codes").like(guide), found, height, width),
        STEP=stage.step,
        RADIUS=stage.radius,
        GROUP=stage.group,
        HEAD=head,
        TAIL=triton.next_power_of_2(stage.codes.size - head),
        num_warps=2,
    )
    return found


def collaborate(
    noisy: Tensor, basic: Tensor, matches: Tensor, sigma: Tensor, stage: Stage
) -> Tensor:
    """As `tensor.collaborate`."""
    sums, weights = noisy.new_zeros(noisy.shape), noisy.new_zeros(noisy.shape)
    given = (value.contiguous() for value in (noisy, basic, matches, sigma))
    tables = table(stage, "displacements"), _transforms(stage), haar_matrices(stage.group)
    bm3d_filter[(noisy.shape[1] * matches.numel() // stage.group,)](
        *(*given, *(values.like(noisy) for values in tables), sums, weights, *noisy.shape[1:]),
        STEP=stage.step,
        GROUP=stage.group,
        STRENGTH=stage.strength,
        WIENER=stage.wiener,
        num_warps=stage.group // 4,
    )
    bm3d_normalise[(triton.cdiv(sums.numel(), _PIXELS_AT_ONCE),)](
        *(sums, weights, table(stage, "window").like(noisy), sums.numel(), *noisy.shape[2:]),
        RUN=_PIXELS_AT_ONCE,
    )
    return sums


@cache
def _transforms(stage: Stage) -> Constant:
    """Analysis and synthesis of two rows of a block at once: `tl.dot` sums at least 16 terms."""
    pairs = [np.kron(np.eye(2), matrix.T) for matrix in (stage.analysis, stage.synthesis)]
    return Constant(torch.from_numpy(np.stack(pairs)).contiguous())


@triton.jit
def _reference(height, width, STEP: tl.constexpr):
    """This program's plane, its block's number there, the number of those, and its corner."""
    columns = tl.cdiv(width - 8, STEP) + 1
    blocks = (tl.cdiv(height - 8, STEP) + 1) * columns
    block = tl.program_id(0) % blocks
    top = tl.minimum(block // columns * STEP, height - 8)
    left = tl.minimum(block % columns * STEP, width - 8)
    return tl.program_id(0) // blocks, block, blocks, top, left


@triton.jit
def _keys(window, pitch, codes, candidate, RADIUS: tl.constexpr):
    """Each candidate's distance and code, as one integer. `window` is where the search starts."""
    span = 2 * RADIUS + 1
    exists = candidate < span * span
    others = window + tl.where(exists, candidate // span * pitch + candidate % span, 0)
    own = window + RADIUS * pitch + RADIUS
    distance = tl.zeros(candidate.shape, tl.float32)
    for _ in range(8):
        for x in tl.static_range(8):
            difference = tl.load(others + x) - tl.load(own + x)
            distance += difference * difference
        others += pitch
        own += pitch
    leading = distance.to(tl.int32, bitcast=True) & ~_CODE_MASK
    return leading | tl.load(codes + candidate, exists, _NEVER)


# Codes that were read four at a time would have to change threads to meet their distances.
@triton.jit(do_not_specialize=_SIZES, do_not_specialize_on_alignment=["codes"])
def bm3d_match(
    padded,
    limits,
    codes,
    found,
    height,
    width,
    STEP: tl.constexpr,
    RADIUS: tl.constexpr,
    GROUP: tl.constexpr,
    HEAD: tl.constexpr,
    TAIL: tl.constexpr,
):
    item, _block, _blocks, top, left = _reference(height, width, STEP)
    pitch = width + 2 * RADIUS
    window = padded + (item.to(tl.int64) * (height + 2 * RADIUS) + top) * pitch + left
    head = _keys(window, pitch, codes, tl.arange(0, HEAD), RADIUS)
    tail = _keys(window, pitch, codes, HEAD + tl.arange(0, TAIL), RADIUS)
    bound = tl.load(limits + item).to(tl.int32, bitcast=True) | _CODE_MASK
    member = tl.arange(0, GROUP)
    nearest = tl.full((GROUP,), -1, tl.int32)
    # No two keys are equal, so each round finds the next.
    key, place = tl.minimum(tl.min(head), tl.min(tail)), tl.zeros((), tl.int32)
    while (place < GROUP) & (key < bound):
        nearest = tl.where(member == place, key & _CODE_MASK, nearest)
        in_head = tl.min(tl.where(head > key, head, _NEVER))
        key = tl.minimum(in_head, tl.min(tl.where(tail > key, tail, _NEVER)))
        place += 1
    tl.store(found + tl.program_id(0).to(tl.int64) * GROUP + member, nearest.to(tl.int16))


@triton.jit
def _square(values, SIDE: tl.constexpr):
    return tl.load(values + tl.arange(0, SIDE)[:, None] * SIDE + tl.arange(0, SIDE)[None, :])


@triton.jit
def _product(left, right):
    # The default is TF32.
    return tl.dot(left, right, input_precision="ieee")


@triton.jit
def _transform_blocks(blocks, matrix, GROUP: tl.constexpr):
    """Transform each block's rows, then its columns. That transposes it, as the way back does."""
    rows = _product(tl.reshape(blocks, (4 * GROUP, 16)), _square(matrix, 16))
    columns = tl.permute(tl.reshape(rows, (GROUP, 8, 8)), (0, 2, 1))
    both = _product(tl.reshape(columns, (4 * GROUP, 16)), _square(matrix, 16))
    return tl.reshape(both, (GROUP, 64))


@triton.jit
def _transform_group(blocks, haar, down, across, GROUP: tl.constexpr):
    """Multiply by the matrix at `haar` whose rows lie `down` apart, and its columns `across`."""
    member = tl.arange(0, GROUP)
    return _product(tl.load(haar + member[:, None] * down + member[None, :] * across), blocks)


@triton.jit(do_not_specialize=_SIZES)
def bm3d_filter(
    noisy,
    basic,
    matches,
    sigma,
    displacements,
    transforms,
    haars,
    sums,
    weights,
    channels,
    height,
    width,
    STEP: tl.constexpr,
    GROUP: tl.constexpr,
    STRENGTH: tl.constexpr,
    WIENER: tl.constexpr,
):
    """Add a group's weighted estimates to `sums`, and its weight at each block's corner."""
    plane, block, blocks, top, left = _reference(height, width, STEP)
    item, member, inside = plane // channels, tl.arange(0, GROUP), tl.arange(0, 64)[None, :]
    codes = tl.load(matches + (item * blocks + block) * GROUP + member).to(tl.int32)
    # The group is the largest power of two of the matches.
    doublings = tl.sum(((codes >= 0) & (member > 0) & (member & (member + 1) == 0)).to(tl.int32))
    used, haar = member < (1 << doublings), haars + doublings * GROUP * GROUP
    # An image with NaN matches anything or nothing, and must not lead outside its memory.
    move = displacements + 2 * tl.maximum(codes, 0)
    tops = tl.minimum(tl.maximum(top + tl.load(move).to(tl.int32), 0), height - 8)
    lefts = tl.minimum(tl.maximum(left + tl.load(move + 1).to(tl.int32), 0), width - 8)
    corners = (plane * height + tops) * width + lefts
    pixels = corners[:, None] + inside // 8 * width + inside % 8

    spectrum = _transform_blocks(tl.load(noisy + pixels), transforms, GROUP)
    spectrum = _transform_group(spectrum, haar, GROUP, 1, GROUP)
    level = STRENGTH * tl.load(sigma + item)
    if WIENER:
        # Without it, the compiler holds the matrices in registers for their second use, and spills.
        tl.debug_barrier()
        pilot = _transform_blocks(tl.load(basic + pixels), transforms, GROUP)
        pilot = _transform_group(pilot, haar, GROUP, 1, GROUP)
        gain = pilot * pilot / (pilot * pilot + level * level)
    else:
        gain = (spectrum * spectrum > level * level).to(tl.float32)
    gain = tl.where((member[:, None] == 0) & (inside == 0), 1.0, gain)
    weight = 1 / tl.sum(gain * gain)

    estimates = _transform_group(weight * gain * spectrum, haar, 1, GROUP, GROUP)
    estimates = _transform_blocks(estimates, transforms + 256, GROUP)
    tl.atomic_add(sums + pixels, estimates, used[:, None], sem="relaxed")
    tl.atomic_add(weights + corners, weight, used, sem="relaxed")


@triton.jit(do_not_specialize=_SIZES)
def bm3d_normalise(sums, weights, window, size, height, width, RUN: tl.constexpr):
    """Divide `sums` by the total weight at each pixel: `weights`, spread by the window."""
    at = tl.program_id(0) * RUN + tl.arange(0, RUN)
    row, column, exists = at // width % height, at % width, at < size
    total = tl.zeros((RUN,), tl.float32)
    for y in range(8):
        line, above, has_line = tl.zeros_like(total), weights + at - y * width, exists & (row >= y)
        for x in tl.static_range(8):
            line += tl.load(window + x) * tl.load(above - x, has_line & (column >= x), 0.0)
        total += tl.load(window + y) * line
    tl.store(sums + at, tl.load(sums + at, exists) / tl.where(exists, total, 1.0), exists)
