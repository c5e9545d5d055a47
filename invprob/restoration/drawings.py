"""Pixel art, screenshots and line drawings, which are known by their exactly flat colours.

They have no noise. Their edges are sharper than any reduction leaves, so undoing one overshoots.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from invprob.sensor.jpeg import has_blocks

# A place is drawn if, within this window, more than this share of its neighbours are exactly equal.
# With a lower share, photographs would lose detail.
_WINDOW, _FLAT = 7, 0.3
# In a drawing, at least this share of the edges lie in such places. The rest may be dense text.
_MOST = 2 / 3
# In light print on black, less than this share of the lit pixels have no lit neighbour.
_FEW_LONE = 0.01


def are_drawings(y: Tensor) -> list[bool]:
    """A JPEG is none. Nor does flat black count where lone pixels lie on it, as photons do."""
    rows = y[..., :: max(1, y.shape[2] // 64), :]
    has_flat_parts = (rows.diff() == 0).all(1).float().mean((1, 2)) > _FLAT
    if min(y.shape[2:]) < 2 or not has_flat_parts.any():
        return [False] * len(y)
    is_flat, axes = _flatness(y), (1, 2, 3)
    is_lit = y.amax(1, keepdim=True) > y.amin(axes, keepdim=True)
    is_lone = is_lit & (9 * avg_pool2d(is_lit.to(y.dtype), 3, 1, 1) < 1.5)
    is_ground = is_lone.sum(axes, keepdim=True) < _FEW_LONE * is_lit.sum(axes, keepdim=True)
    is_drawn = _local_share(is_flat * (is_lit | is_ground)) > _FLAT
    is_mostly_drawn = ((1 - is_flat) * is_drawn).sum(axes) > _MOST * (1 - is_flat).sum(axes)
    found = zip((has_flat_parts & is_mostly_drawn).tolist(), has_blocks(y), strict=True)
    return [is_drawing and not was_jpeg for is_drawing, was_jpeg in found]


def without_halos(x: Tensor, y: Tensor, first: float) -> Tensor:
    """x, the enlargement of y, held between y's four nearest pixels wherever y is drawn.

    y's first pixel lies at `first` in x, along each axis.
    """
    if min(y.shape[2:]) < 2:
        return x
    # The clamp sets in gradually, so that it leaves no contour.
    drawn = ((_local_share(_flatness(y)) - _FLAT) * 10).clamp(0, 1)
    bounds = max_pool2d(pad(torch.cat([-y, y]), (1, 1, 1, 1), "replicate"), 2, 1)
    for axis in (2, 3):
        places = (torch.arange(x.shape[axis], device=x.device) - first) * y.shape[axis]
        bounds = bounds.index_select(axis, (places / x.shape[axis] + 1).long())
    within = x.clamp(-bounds[: len(y)], bounds[len(y) :])
    return x.lerp(within, interpolate(drawn, x.shape[2:], mode="bilinear"))


def _flatness(y: Tensor) -> Tensor:
    """The share of the next pixels, below and to the right, that have the same colour."""
    down, across = ((y.diff(dim=dim) == 0).all(1, keepdim=True).to(y.dtype) for dim in (2, 3))
    return (pad(down, (0, 0, 0, 1), "replicate") + pad(across, (0, 1, 0, 0), "replicate")) / 2


def _local_share(plane: Tensor) -> Tensor:
    return avg_pool2d(plane, _WINDOW, 1, _WINDOW // 2, count_include_pad=False)
