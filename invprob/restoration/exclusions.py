"""Finding the pixels that no blur explains. Taken at face value, they ring."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.restoration.windows import WHOLE, Window

_LEAST_CLIPPED, _MOST_CLIPPED = 2e-4, 0.9
# JPEG turns a plateau at white into ripples of about this depth.
_RIPPLE = 3.5 / 255
# A stuck pixel stands at least this far out, and a bar this far from the picture beside it.
_LEAST_JUMP = 0.04
# At most this share of the pixels is examined, the boldest first.
_MOST_STUCK = 0.02


def clipped(y: Tensor, is_compressed: bool) -> Tensor | None:
    """The values that sit on a plateau at white, if there is one."""
    if not 0.999 < (top := float(y.max())) < 1.001:
        return None
    plateau = y == top
    count = int(plateau.count_nonzero())
    if not max(8, _LEAST_CLIPPED * y.numel()) < count < _MOST_CLIPPED * y.numel():
        return None
    return y > top - _RIPPLE if is_compressed else plateau


def mend_stuck(y: Tensor, kernel: Tensor) -> Tensor | None:
    """Find the pixels, alone or in pairs, that stand out more than a blurred point could.

    They are smoothed over in `y`. Returns where they were, if there were any.
    """
    if min(y.shape[2:]) < 8:
        return None
    sample = y[..., :: max(1, y.shape[2] // 64), :].diff(2)
    # A second difference has √6 times the deviation of the noise, and a median of 0.6745 of that.
    least = max(9 * float(sample.abs().median()) / 1.65, _LEAST_JUMP)
    kernels = pad(kernel.to(y).reshape(1, -1, *kernel.shape[-2:]), (2, 2, 2, 2))
    point = _surroundings(kernels, (kernels > kernel.max() / 4).nonzero())
    places = torch.cat([_candidates(y, channel, least) for channel in range(y.shape[1])])
    around, excess = _surroundings(y, places), y.new_zeros(len(places))
    for measure in (_as_one_of_a_pair, _as_a_lone_spike):
        spike, others = measure(point)
        allowed = max(3.0, 2 * float((spike.abs() / others.clamp_min(1e-12)).max()))
        spike, others = measure(around)
        excess = torch.where(spike.abs() > (allowed * others).clamp_min(least), spike, excess)
    if not excess.any():
        return None
    stuck = torch.zeros_like(y, dtype=torch.bool)
    stuck[places.unbind(1)] = excess != 0
    y[places.unbind(1)] -= excess
    return stuck


def _candidates(y: Tensor, channel: int, least: float) -> Tensor:
    """Standing out within its row is cheap to test, and rules out nearly every pixel."""
    plane = y[0, channel]
    wide = pad(plane, (1, 1), "reflect")
    bend = torch.add(wide[:, :-2], plane, alpha=-2).add_(wide[:, 2:]).abs_()
    places = (bend > least).nonzero()
    count = min(len(places), int(_MOST_STUCK * plane.numel()))
    places = places[bend[places.unbind(1)].topk(count).indices]
    return torch.cat([places.new_tensor([0, channel]).expand(count, 2), places], 1)


def _surroundings(y: Tensor, places: Tensor) -> Tensor:
    """The 5×5 pixels around each place, as (N, 5, 5)."""
    item, channel, row, column = places[..., None, None].unbind(1)
    steps = torch.arange(-2, 3, device=y.device)
    rows = _mirrored(row + steps[:, None], y.shape[2])
    return y[item, channel, rows, _mirrored(column + steps, y.shape[3])]


def _as_a_lone_spike(around: Tensor) -> tuple[Tensor, Tensor]:
    """How far the centre lies from the smooth surface through its eight neighbours; and the most
    that any of those does, once the centre is put onto that surface."""
    spike, mended = around[:, 1:4, 1:4].diff(2, 1).diff(2, 2).flatten() / 4, around.clone()
    mended[:, 2, 2] -= spike
    return spike, mended.diff(2, 1).diff(2, 2).abs().flatten(1).amax(1) / 4


def _as_one_of_a_pair(around: Tensor) -> tuple[Tensor, Tensor]:
    """How far the centre lies from the median of its 3×3 block, and the block's range without its
    two highest and two lowest values."""
    ordered = around[:, 1:4, 1:4].flatten(1).sort().values
    return around[:, 2, 2] - ordered[:, 4], ordered[:, 6] - ordered[:, 2]


def _mirrored(index: Tensor, length: int) -> Tensor:
    return length - 1 - (length - 1 - index.abs()).abs()


def inside_bars(y: Tensor) -> Window:
    """The picture without the plain bars that were put around it after it was taken."""
    rows, columns = WHOLE
    if min(y.shape[2:]) >= 16:
        rows = _span_between_bars(y[0].movedim(1, 0))
        columns = _span_between_bars(y[0, :, rows].movedim(2, 0))
    return rows, columns


def _span_between_bars(lines: Tensor) -> slice:
    """`lines` is (count, C, length)."""
    count = len(lines)
    before, after = _bar_width(lines, range(count)), _bar_width(lines, range(count)[::-1])
    return slice(before, count - after) if count - before - after >= 8 else slice(None)


def _bar_width(lines: Tensor, order: range) -> int:
    """A bar is of one colour, and ends at once. A plain part of the scene would fade out."""
    colour = lines[order[0]].median(-1, keepdim=True).values

    def distance(index: int) -> float:
        return float((lines[order[index]] - colour).abs().mean())

    if distance(0) > _LEAST_JUMP / 10:
        return 0
    width = next((i for i in range(len(order) - 4) if distance(i) > _LEAST_JUMP / 2), None)
    if width is None:
        return 0
    first, second, further = distance(width), distance(width + 1), distance(width + 3)
    before = distance(max(width - 2, 0))
    is_abrupt = second > max(0.85 * further, _LEAST_JUMP, 8 * before)
    # Where the picture was resized with its bars, one line is a mixture of both.
    return is_abrupt * (width + (first < 0.85 * second))
