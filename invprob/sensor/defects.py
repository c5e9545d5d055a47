"""What is not the scene's light: clipped values, hot pixels, and a colour filter's pattern."""

import math
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from invprob.sensor.model import Sensor
from invprob.support.constants import Constant
from invprob.support.statistics import quantiles
from invprob.support.tensors import Map
from invprob.support.windows import segments

# A plateau has at least this many values, and at most this share of them: at white, and elsewhere.
_FEWEST_CLIPPED, _MOST_AT_WHITE, _MOST_CLIPPED = 7, 0.9, 0.25
# JPEG turns a plateau into ripples of about this depth.
_RIPPLE = 3.5 / 255
# At most this share of the pixels is examined for being hot, the boldest first.
_MOST_HOT = 0.02
# A hot pixel stands out by at least so many deviations of the noise.
DEVIATIONS = 7.0
_VALUES_AT_ONCE = 2**22
# Across, down, and the two diagonals.
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
# A hot pixel is this many times sharper than a point of light under the PSF, and no less sharp than
# the second number. Along a direction in which a point is sharper than the third, nothing is told.
_SHARPER, _LEAST_SHARPNESS, _MOST_SHARPNESS = 2.0, 3.0, 40.0
# With no PSF to go by: the sharpness of a star 1.25 pixels wide at half its height.
_SHARPEST_STAR = 6.0
# Within a block, a mosaic's pattern has this many times the energy of a like one that noise and
# texture give, and this share of all the finest detail's.
_MOSAIC_EVIDENCE, _MOSAIC_SHARE, _MOSAIC_BLOCK = 12, 0.1, 16


def clipping_levels(y: Tensor, white: float | None) -> list[float | None]:
    """Each item's highest value, if the values pile up there. At `white`, any plateau counts."""
    parts, size = y.flatten(1).split(_VALUES_AT_ONCE, 1), y[0].numel()

    def largest(values: Iterable[Tensor]) -> Tensor:
        return torch.cat([part.amax(1, keepdim=True) for part in values], 1).amax(1, keepdim=True)

    def count(level: Tensor) -> Tensor:
        return torch.stack([(part == level).sum(1, dtype=torch.int32) for part in parts]).sum(0)

    top = largest(parts)
    # A count beyond float32's whole numbers is far from any bound.
    tops, counts = torch.stack([top.flatten(), count(top)]).tolist()
    is_white = [white is not None and math.isclose(level, white, rel_tol=1e-3) for level in tops]
    just_below = [0] * len(y)
    if any(n >= _FEWEST_CLIPPED and not at for n, at in zip(counts, is_white, strict=True)):
        just_below = count(largest(part.where(part < top, -math.inf) for part in parts)).tolist()
    bounds = (
        (0, _MOST_AT_WHITE) if at else (3 * (below + 1), _MOST_CLIPPED)
        for at, below in zip(is_white, just_below, strict=True)
    )
    return [
        level if max(least, _FEWEST_CLIPPED - 1) < n < most * size else None
        for level, n, (least, most) in zip(tops, counts, bounds, strict=True)
    ]


def clipped(y: Tensor, sensor: Sensor) -> Tensor | None:
    """Where the light was at least the sensor's ceiling."""
    return None if sensor.ceiling is None else y >= sensor.ceiling - _RIPPLE * sensor.was_jpeg


def mend_hot_pixels(
    y: Tensor, psf: Tensor | None, variance: Tensor, is_photons: bool = False
) -> Tensor | None:
    """Smooth over the values of `y` that are sharper than light can be. Returns where, if any.

    Such a value differs from what its neighbours along a line predict by many deviations of the
    noise, and by far more than the line bends. `variance` (B,) is the noise's, to which photons add
    their own number. With a `psf`, half of the directions suffice, so that pairs and the tracks of
    cosmic rays are found. In a sharp picture those could be thin lines.
    """
    directions = _DIRECTIONS[: 1 if y.ndim == 3 else 4]
    if min(y.shape[2:][-2:]) < 8:
        return None
    allowed = _allowed_sharpness(psf, directions)
    telling = allowed < _MOST_SHARPNESS
    needed = len(directions) if psf is None else max(math.ceil(int(telling.sum()) / 2), 1)
    allowed, found = Constant(allowed.where(telling, math.inf)).like(y), None
    planes = y.view(-1, *(y.shape[-2:] if y.ndim > 3 else (1, y.shape[-1])))
    variances = variance.to(y).repeat_interleave(len(planes) // len(y)).view(-1, 1, 1)

    def least(level: Tensor, variance: Tensor) -> Tensor:
        return DEVIATIONS * (level.abs() + variance if is_photons else variance).sqrt()

    step = max(_VALUES_AT_ONCE // planes[0].numel(), 1)
    for first in range(0, len(planes), step):
        part, own = planes[first : first + step], variances[first : first + step]
        places, is_examined = _candidates(part, partial(least, variance=own))
        if not len(places):
            continue
        spikes, others = _spikes(part, places, directions)
        bound = least(part[places.unbind(1)][:, None] - spikes, own[places[:, 0], 0])
        stands_out = (spikes.abs() > allowed * others) & (spikes.abs() > bound)
        hot = (((stands_out * spikes.sign()).sum(1).abs() >= needed) & is_examined).nonzero()[:, 0]
        if len(hot):
            found = torch.zeros_like(planes, dtype=torch.bool) if found is None else found
            where = places[hot].unbind(1)
            found[first : first + step][where] = True
            part[where] -= (spikes * stands_out)[hot].sum(1) / stands_out[hot].sum(1)
    return None if found is None else found.view(y.shape)


def _allowed_sharpness(psf: Tensor | None, directions: tuple[tuple[int, int], ...]) -> Tensor:
    if psf is None:
        return torch.full((len(directions),), _SHARPEST_STAR)
    # Its planes, one below the other.
    planes = pad(torch.atleast_2d(psf.detach().cpu()), (3, 3, 3, 3)).flatten(0, -2)
    spikes, others = _spikes(planes[None], (planes[None] > planes.max() / 4).nonzero(), directions)
    sharpness = (spikes.abs() / (others + 1e-3 * planes.max())).amax(0)
    return (_SHARPER * sharpness).clamp_min(_LEAST_SHARPNESS)


def _candidates(planes: Tensor, least: Map) -> tuple[Tensor, Tensor]:
    """Places (N, 3), and whether each is among the boldest of its plane.

    Standing out from the four nearest is cheap to test, and rules out nearly all.
    """
    wide = pad(planes, (1, 1, 1, 1), "replicate")
    mean = torch.add(wide[:, 1:-1, :-2], wide[:, 1:-1, 2:])
    mean.add_(wide[:, :-2, 1:-1]).add_(wide[:, 2:, 1:-1]).div_(4)
    bound = least(mean) / 2
    bend = mean.sub_(planes).abs_()
    places = (bend > bound).nonzero()
    places = places[bend[places.unbind(1)].argsort(descending=True, stable=True)]
    places = places[places[:, 0].argsort(stable=True)]
    numbers = places[:, 0].contiguous()
    rank = torch.arange(len(places), device=places.device) - torch.searchsorted(numbers, numbers)
    is_examined = rank < _MOST_HOT * planes[0].numel()
    # Leaving the others out saves a CPU work, but would stall a GPU.
    kept = is_examined if planes.is_cpu else slice(None)
    return places[kept], is_examined[kept]


def _spikes(
    planes: Tensor, places: Tensor, directions: tuple[tuple[int, int], ...]
) -> tuple[Tensor, Tensor]:
    """(N, directions) each: how far a value lies above the cubic through its four neighbours, and
    how much that cubic bends."""
    steps = Constant(torch.tensor(directions).T[..., None] * torch.arange(-2, 3)).like(planes)
    (height, width), (numbers, rows, columns) = planes.shape[1:], places.T[..., None, None]
    down, across = rows + steps[0], columns + steps[1]
    # Beyond the border, the pixel on the other side of the centre stands in.
    is_inside = (down >= 0) & (down < height) & (across >= 0) & (across < width)
    down = down.where(is_inside, (rows - steps[0]).clamp(0, height - 1))
    across = across.where(is_inside, (columns - steps[1]).clamp(0, width - 1))
    line = (numbers * height + down) * width + across
    a, b, centre, d, e = planes.flatten()[line].unbind(-1)
    cubic = (4 * (b + d) - a - e) / 6
    return centre - cubic, (a + e - b - d).abs() / 3 + (a - e - 2 * (b - d)).abs() / 4


def has_mosaic(y: Tensor) -> list[bool]:
    """Whether each plane of (B, 1, H, W) shows a Bayer filter's pattern of 2×2 pixels.

    Green against the other colours draws a chessboard, and red against blue stripes both ways.
    Each keeps its phase across a block, which noise and texture do not.
    """
    if y.ndim != 4 or y.shape[1] != 1 or min(y.shape[2:]) < 2 * _MOSAIC_BLOCK + 2:
        return [False] * len(y)
    pieces = segments(y)[:, :, 0]
    down, across = pieces.diff(2, 2), pieces.diff(2, 3)
    rows, columns = (_alternating(side - 2, y) for side in pieces.shape[2:])
    chessboard = _is_coherent(down.diff(2, 3) * rows.outer(columns))
    stripes = down[..., 1:-1] * rows[:, None], across[..., 1:-1, :] * columns
    found: list[bool] = (
        chessboard | (_is_coherent(stripes[0]) & _is_coherent(stripes[1]))
    ).tolist()
    return found


def _is_coherent(amplitude: Tensor) -> Tensor:
    quarters = avg_pool2d(amplitude, _MOSAIC_BLOCK // 2)
    signs = torch.outer(*(_alternating(side, quarters) for side in quarters.shape[2:]))
    in_phase, by_chance = (avg_pool2d(q, 2).square() for q in (quarters, quarters * signs))
    blocks = torch.stack([in_phase, by_chance, avg_pool2d(amplitude.square(), _MOSAIC_BLOCK)])
    in_phase, by_chance, energy = quantiles(blocks.flatten(2), [0.5])[..., 0]
    return torch.gt(in_phase, _MOSAIC_EVIDENCE * by_chance + _MOSAIC_SHARE * energy)


def _alternating(count: int, like: Tensor) -> Tensor:
    return 1 - 2 * (torch.arange(count, device=like.device) % 2).to(like.dtype)
