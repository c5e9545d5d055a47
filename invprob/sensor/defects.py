"""What is not the scene's light: clipped values, hot pixels, and a colour filter's pattern."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from invprob.sensor.model import Sensor
from invprob.support.windows import segments

# A plateau has at least this many values, and at most this share of them: at white, and elsewhere.
_FEWEST_CLIPPED, _MOST_AT_WHITE, _MOST_CLIPPED = 7, 0.9, 0.25
# JPEG turns a plateau into ripples of about this depth.
_RIPPLE = 3.5 / 255
# At most this share of the pixels is examined for being hot, the boldest first.
_MOST_HOT = 0.02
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


def clipping_level(y: Tensor, white: float | None) -> float | None:
    """The highest value, if the values pile up there. At `white`, any plateau counts."""
    top = float(y.max())
    planes = y.flatten(0, max(y.ndim - 3, 0))
    count = sum(int((plane == top).count_nonzero()) for plane in planes)
    if count < _FEWEST_CLIPPED:
        return None
    if white is not None and math.isclose(top, white, rel_tol=1e-3):
        return top if count < _MOST_AT_WHITE * y.numel() else None
    second = max(float(plane.where(plane < top, -math.inf).max()) for plane in planes)
    just_below = sum(int((plane == second).count_nonzero()) for plane in planes)
    return top if 3 * (just_below + 1) < count < _MOST_CLIPPED * y.numel() else None


def clipped(y: Tensor, sensor: Sensor) -> Tensor | None:
    """Where the light was at least the sensor's ceiling."""
    return None if sensor.ceiling is None else y >= sensor.ceiling - _RIPPLE * sensor.was_jpeg


def mend_hot_pixels(
    y: Tensor, psf: Tensor | None, least: Callable[[Tensor], Tensor | float]
) -> Tensor | None:
    """Smooth over the values of `y` that are sharper than light can be. Returns where, if any.

    Such a value differs from what its neighbours along a line predict by more than `least` of
    that prediction, and by far more than the line bends. With a `psf`, half of the directions
    suffice, so that pairs and the tracks of cosmic rays are found. In a sharp picture those could
    be thin lines.
    """
    directions = _DIRECTIONS[: 1 if y.ndim == 3 else 4]
    if min(y.shape[2:][-2:]) < 8:
        return None
    allowed = _allowed_sharpness(psf, directions).to(y)
    telling = allowed < _MOST_SHARPNESS
    needed = len(directions) if psf is None else max(math.ceil(int(telling.sum()) / 2), 1)
    found = None
    planes = y.view(-1, *(y.shape[-2:] if y.ndim > 3 else (1, y.shape[-1])))
    for index, plane in enumerate(planes):
        places = _candidates(plane, least)
        spikes, others = _spikes(plane, places, directions)
        values = plane[places.unbind(1)][:, None]
        stands_out = (spikes.abs() > allowed * others) & (spikes.abs() > least(values - spikes))
        stands_out &= telling
        is_hot = (stands_out * spikes.sign()).sum(1).abs() >= needed
        if is_hot.any():
            found = torch.zeros_like(planes, dtype=torch.bool) if found is None else found
            excess = (spikes * stands_out)[is_hot].sum(1) / stands_out[is_hot].sum(1)
            found[index][places[is_hot].unbind(1)] = True
            plane[places[is_hot].unbind(1)] -= excess
    return None if found is None else found.view(y.shape)


def _allowed_sharpness(psf: Tensor | None, directions: tuple[tuple[int, int], ...]) -> Tensor:
    if psf is None:
        return torch.full((len(directions),), _SHARPEST_STAR)
    # Its planes, one below the other.
    planes = pad(torch.atleast_2d(psf.detach().cpu()), (3, 3, 3, 3)).flatten(0, -2)
    spikes, others = _spikes(planes, (planes > planes.max() / 4).nonzero(), directions)
    sharpness = (spikes.abs() / (others + 1e-3 * planes.max())).amax(0)
    return (_SHARPER * sharpness).clamp_min(_LEAST_SHARPNESS)


def _candidates(plane: Tensor, least: Callable[[Tensor], Tensor | float]) -> Tensor:
    """Standing out from the four nearest is cheap to test, and rules out nearly every pixel."""
    wide = pad(plane[None], (1, 1, 1, 1), "replicate")[0]
    mean = torch.add(wide[1:-1, :-2], wide[1:-1, 2:]).add_(wide[:-2, 1:-1]).add_(wide[2:, 1:-1])
    bound = least(mean.div_(4)) / 2
    bend = mean.sub_(plane).abs_()
    places = (bend > bound).nonzero()
    count = min(len(places), math.ceil(_MOST_HOT * plane.numel()))
    return places[bend[places.unbind(1)].topk(count, sorted=False).indices]


def _spikes(
    plane: Tensor, places: Tensor, directions: tuple[tuple[int, int], ...]
) -> tuple[Tensor, Tensor]:
    """(N, directions) each: how far a value lies above the cubic through its four neighbours, and
    how much that cubic bends."""
    steps = places.new_tensor(directions)[:, None] * places.new_tensor(range(-2, 3))[:, None]
    strides, last = places.new_tensor([plane.shape[1], 1]), places.new_tensor(plane.shape) - 1
    line = (places * strides).sum(1)[:, None, None] + (steps * strides).sum(2)
    # Beyond the border, the pixel on the other side of the centre stands in.
    at_border = ((places < 2) | (places > last - 2)).any(1)
    centres = places[at_border, None, None]
    is_outside = ((centres + steps < 0) | (centres + steps > last)).any(-1, keepdim=True)
    mirrored = (centres + steps.where(~is_outside, -steps)).clamp_min(0).minimum(last)
    line[at_border] = (mirrored * strides).sum(3)
    a, b, centre, d, e = plane.flatten()[line].unbind(-1)
    cubic = (4 * (b + d) - a - e) / 6
    return centre - cubic, (a + e - b - d).abs() / 3 + (a - e - 2 * (b - d)).abs() / 4


def has_mosaic(y: Tensor) -> bool:
    """Whether one plane (1, 1, H, W) shows a Bayer filter's pattern of 2×2 pixels.

    Green against the other colours draws a chessboard, and red against blue stripes both ways.
    Each keeps its phase across a block, which noise and texture do not.
    """
    if y.ndim != 4 or y.shape[1] != 1 or min(y.shape[2:]) < 2 * _MOSAIC_BLOCK + 2:
        return False
    pieces = segments(y).cpu()
    down, across = pieces.diff(2, 2), pieces.diff(2, 3)
    rows, columns = ((-1.0) ** torch.arange(side - 2) for side in pieces.shape[2:])
    chessboard = down.diff(2, 3) * rows.outer(columns)
    stripes = down[..., 1:-1] * rows[:, None], across[..., 1:-1, :] * columns
    return _is_coherent(chessboard) or all(map(_is_coherent, stripes))


def _is_coherent(amplitude: Tensor) -> bool:
    quarters = avg_pool2d(amplitude, _MOSAIC_BLOCK // 2)
    signs = (-1.0) ** torch.arange(quarters.shape[2])[:, None] * (-1.0) ** torch.arange(
        quarters.shape[3]
    )
    in_phase, by_chance = (avg_pool2d(q, 2).square().median() for q in (quarters, quarters * signs))
    energy = avg_pool2d(amplitude.square(), _MOSAIC_BLOCK).median()
    return bool(in_phase > _MOSAIC_EVIDENCE * by_chance + _MOSAIC_SHARE * energy)
