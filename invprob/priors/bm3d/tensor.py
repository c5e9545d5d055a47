"""BM3D's two operations on tensors, in chunks of reference rows, for any device and autograd."""

import math
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import mse_loss, pad

from invprob.priors.bm3d.stages import BLOCK, CODE_MASK, OUTSIDE, Stage
from invprob.support.constants import Constant

# The number of values in a chunk's largest temporary.
_CHUNK = 2**24


def match(guide: Tensor, limit: Tensor, stage: Stage) -> Tensor:
    """For each reference block of `guide` (B, H, W), the codes of its nearest blocks.

    The result is int16 (B, rows, columns, group); −1 marks a distance above `limit` (B, …).
    """
    batch, height, width = guide.shape
    radius, span = stage.radius, 2 * stage.radius + 1
    # At [item, y, x, dy, dx], the pixel that (y, x) is compared with.
    moved = pad(guide, (radius,) * 4, value=OUTSIDE).unfold(1, span, 1).unfold(2, span, 1)
    codes, rows = table(stage, "codes").like(guide), stage.positions(height)
    # As many rows as fit with all their displacements; failing that, one row with some of them.
    lines = _CHUNK // (batch * width * span)
    rows_at_once = max(1, (lines // span - BLOCK) // stage.step + 1)
    shifts_at_once = max(1, lines // BLOCK)
    nearest = []
    for first in range(0, len(rows), rows_at_once):
        band = slice(int(rows[first]), int(rows[first : first + rows_at_once][-1]) + BLOCK)
        parts = [
            _distances(guide[:, band], others, stage.step)
            for others in moved[:, band].split(shifts_at_once, 3)
        ]
        keys = (torch.cat(parts, 3) if len(parts) > 1 else parts[0]).view(torch.int32)
        keys = keys.bitwise_and_(~CODE_MASK).bitwise_or_(codes).flatten(3)
        nearest.append(keys.topk(stage.group, largest=False).values)
    keys, bound = torch.cat(nearest, 1), limit.view(torch.int32).view(-1, 1, 1, 1) | CODE_MASK
    too_far = keys >= bound
    return keys.bitwise_and_(CODE_MASK).short().masked_fill_(too_far, -1)


def _distances(band: Tensor, moved: Tensor, step: int) -> Tensor:
    # This loss subtracts and squares in one pass over the largest temporary.
    squares = mse_loss(moved, band[..., None, None].expand_as(moved), reduction="none")
    return _block_sums(_block_sums(squares, 1, step), 2, step)


def _block_sums(values: Tensor, dim: int, step: int) -> Tensor:
    """The sums of the blocks that start at `Stage.positions` along `dim`."""
    sums = values.unfold(dim, BLOCK, step).sum(-1)
    if (values.shape[dim] - BLOCK) % step == 0:
        return sums
    return torch.cat([sums, values.narrow(dim, -BLOCK, BLOCK).sum(dim, keepdim=True)], dim)


def collaborate(
    noisy: Tensor, basic: Tensor, matches: Tensor, sigma: Tensor, stage: Stage
) -> Tensor:
    """Shrink each group's 3-D spectrum as that of `basic` says, and average the estimates."""
    batch, channels, height, width = noisy.shape
    analysis, synthesis = (table(stage, name).like(noisy) for name in ("analysis", "synthesis"))
    forward, inverse = analysis.kron(analysis).T, synthesis.kron(synthesis).T
    window = table(stage, "window").like(noisy)
    moves = table(stage, "displacements").like(noisy)
    shifts, inside = moves[:, 0] * width + moves[:, 1], torch.arange(BLOCK, device=noisy.device)
    rows, columns = (positions(stage, side).like(noisy) for side in (height, width))
    corners = (rows[:, None] * width + columns).flatten()
    inside = (inside[:, None] * width + inside).flatten()
    is_mean = torch.arange(stage.group * 64, device=noisy.device).view(-1, 64) == 0
    variance = (stage.strength * sigma).square().view(-1, 1, 1, 1, 1)
    sums, weights = noisy.new_zeros(2, batch, channels, height * width)
    per_chunk = max(1, _CHUNK // (batch * channels * stage.group * 64))
    chunks = zip(corners.split(per_chunk), matches.flatten(1, 2).split(per_chunk, 1), strict=True)
    for corner, codes in chunks:
        last_of_each_size = [codes[..., 2**n - 1] >= 0 for n in range(stage.group.bit_length())]
        haar = haar_matrices(stage.group).like(noisy)[torch.stack(last_of_each_size).sum(0) - 1]
        haar = haar.unsqueeze(1)
        # An image with NaN matches anything, and an index out of range is fatal on a GPU.
        members = corner[:, None] + shifts[codes.long().clamp_min(0)]
        pixels = members.clamp(0, (height - BLOCK + 1) * width - BLOCK)[..., None] + inside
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
def table(stage: Stage, name: str) -> Constant:
    return Constant(torch.from_numpy(getattr(stage, name).copy()))


@cache
def positions(stage: Stage, length: int) -> Constant:
    return Constant(torch.from_numpy(stage.positions(length)))


@cache
def haar_matrices(group: int) -> Constant:
    """The Haar matrices of size 1, 2, 4, …, each padded with zeros to `group` × `group`."""
    matrices = [torch.ones(1, 1, dtype=torch.float64)]
    while len(last := matrices[-1]) < group:
        means = last.kron(last.new_tensor([[1, 1]]))
        details = torch.eye(len(last), dtype=last.dtype).kron(last.new_tensor([[1, -1]]))
        matrices.append(torch.cat([means, details]) / math.sqrt(2))
    return Constant(torch.stack([pad(m, (0, group - len(m)) * 2) for m in matrices]))
