"""BM3D's two operations on tensors, in chunks of reference rows, for GPUs and autograd."""

import math
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob._tensors import Constant
from invprob.priors.bm3d.stages import BLOCK, CODE_MASK, OUTSIDE, Stage

# The number of values in a chunk's largest temporary.
_CHUNK = 2**24


def match(guide: Tensor, limit: Tensor, stage: Stage) -> Tensor:
    """For each reference block of `guide` (B, H, W), the codes of its nearest blocks.

    The result is int16 (B, rows, columns, group); −1 marks a distance above `limit` (B, …).
    """
    batch, height, width = guide.shape
    radius, span = stage.radius, 2 * stage.radius + 1
    padded = pad(guide, (radius,) * 4, value=OUTSIDE)
    codes = _table(stage, "codes").like(guide)
    bound = limit.view(torch.int32).view(-1, 1, 1, 1) | CODE_MASK
    rows, columns = stage.positions(height), _positions(stage, width).like(guide)
    per_chunk = max(1, _CHUNK // (batch * len(columns) * span**2))
    found = []
    for first in range(0, len(rows), per_chunk):
        top, bottom = int(rows[first]), int(rows[first : first + per_chunk][-1]) + BLOCK
        starts = _positions(stage, height).like(guide)[first : first + per_chunk] - top
        keys = []
        for dy in range(span):
            moved = padded[:, top + dy : bottom + dy].unfold(2, span, 1)
            squares = (moved - guide[:, top:bottom, :, None]).square()
            sums = _block_sums(_block_sums(squares, 1, starts), 2, columns)
            keys.append(sums.view(torch.int32) & ~CODE_MASK | codes[dy])
        nearest = torch.cat(keys, -1).topk(stage.group, largest=False).values
        found.append(torch.where(nearest < bound, nearest & CODE_MASK, -1).short())
    return torch.cat(found, 1)


def _block_sums(values: Tensor, dim: int, starts: Tensor) -> Tensor:
    result = values.index_select(dim, starts)
    for offset in range(1, BLOCK):
        result += values.index_select(dim, starts + offset)
    return result


def collaborate(
    noisy: Tensor, basic: Tensor, matches: Tensor, sigma: Tensor, stage: Stage
) -> Tensor:
    """Shrink each group's 3-D spectrum as that of `basic` says, and average the estimates."""
    batch, channels, height, width = noisy.shape
    analysis, synthesis = (_table(stage, name).like(noisy) for name in ("analysis", "synthesis"))
    forward, inverse = analysis.kron(analysis).T, synthesis.kron(synthesis).T
    window = _table(stage, "window").like(noisy)
    moves = _table(stage, "displacements").like(noisy)
    shifts, inside = moves[:, 0] * width + moves[:, 1], torch.arange(BLOCK, device=noisy.device)
    rows, columns = (_positions(stage, side).like(noisy) for side in (height, width))
    corners = (rows[:, None] * width + columns).flatten()
    inside = (inside[:, None] * width + inside).flatten()
    is_mean = torch.arange(stage.group * 64, device=noisy.device).view(-1, 64) == 0
    variance = (stage.strength * sigma).square().view(-1, 1, 1, 1, 1)
    sums, weights = noisy.new_zeros(2, batch, channels, height * width)
    per_chunk = max(1, _CHUNK // (batch * channels * stage.group * 64))
    chunks = zip(corners.split(per_chunk), matches.flatten(1, 2).split(per_chunk, 1), strict=True)
    for corner, codes in chunks:
        last_of_each_size = [codes[..., 2**n - 1] >= 0 for n in range(stage.group.bit_length())]
        haar = _haar_matrices(stage.group).like(noisy)[torch.stack(last_of_each_size).sum(0) - 1]
        haar = haar.unsqueeze(1)
        pixels = (corner[:, None] + shifts[codes.long().clamp_min(0)])[..., None] + inside
        pixels = pixels.view(batch, 1, -1).expand(-1, channels, -1)
        shape = (batch, channels, len(corner), stage.group, 64)
        spectrum = pilot = haar @ (noisy.flatten(2).gather(2, pixels).view(shape) @ forward)
        if stage.wiener:
            pilot = haar @ (basic.flatten(2).gather(2, pixels).view(shape) @ forward)
        power = pilot.square()
        gain = power / (power + variance) if stage.wiener else (power > variance).to(power.dtype)
        gain = gain.masked_fill(is_mean, 1)
        weight = (haar[..., :1, :] > 0).mT / gain.square().sum((-2, -1), keepdim=True)
        sums = sums.scatter_add(
            2, pixels, (haar.mT @ (gain * spectrum) @ inverse * weight).flatten(2)
        )
        weights = weights.scatter_add(2, pixels, (weight * window.kron(window)).flatten(2))
    return torch.div(sums, weights).view(noisy.shape)


@cache
def _table(stage: Stage, name: str) -> Constant:
    return Constant(torch.from_numpy(getattr(stage, name).copy()))


@cache
def _positions(stage: Stage, length: int) -> Constant:
    return Constant(torch.from_numpy(stage.positions(length)))


@cache
def _haar_matrices(group: int) -> Constant:
    """The Haar matrices of size 1, 2, 4, …, each padded with zeros to `group` × `group`."""
    matrices = [torch.ones(1, 1, dtype=torch.float64)]
    while len(last := matrices[-1]) < group:
        means = last.kron(last.new_tensor([[1, 1]]))
        details = torch.eye(len(last), dtype=last.dtype).kron(last.new_tensor([[1, -1]]))
        matrices.append(torch.cat([means, details]) / math.sqrt(2))
    return Constant(torch.stack([pad(m, (0, group - len(m)) * 2) for m in matrices]))
