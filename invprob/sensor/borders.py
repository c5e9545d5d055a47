"""What lies around the picture and is no part of it: bars, padding, and the rim of a stack."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.support.statistics import quantiles, robust_sigma
from invprob.support.windows import WHOLE, Window

# A bar differs by at least this much from the picture beside it.
_LEAST_JUMP = 0.04
# A rim takes up at most this share of a side, and runs along at least this share of an edge.
_WIDEST_RIM, _SHORTEST_RIM = 0.15, 0.2
# Its edge is sought in the median of so many lines, which removes stars and most of the noise.
_LINES = 15
# It is darker than the rest by at least this many deviations of that median.
_DEVIATIONS = 5


def inside_bars(y: Tensor) -> list[Window]:
    """Each picture without the plain bars that were put around it after it was taken."""
    if min(y.shape[2:]) < 16:
        return [WHOLE] * len(y)
    edges = (y.select(axis, end) for axis in (2, 3) for end in (0, -1))
    spreads = torch.stack([(edge - quantiles(edge, [0.5])).abs().mean((1, 2)) for edge in edges])
    windows = []
    for picture, has_plain_edge in zip(
        y, (spreads.amin(0) <= _LEAST_JUMP / 10).tolist(), strict=True
    ):
        rows = _span_between_bars(picture.movedim(1, 0)) if has_plain_edge else WHOLE[0]
        windows.append(
            (rows, _span_between_bars(picture[:, rows].movedim(2, 0))) if has_plain_edge else WHOLE
        )
    return windows


def _span_between_bars(lines: Tensor) -> slice:
    """`lines` is (count, C, length)."""
    count = len(lines)
    before, after = _bar_width(lines, range(count)), _bar_width(lines, range(count)[::-1])
    return slice(before, count - after) if count - before - after >= 8 else slice(None)


def _bar_width(lines: Tensor, order: range) -> int:
    """A bar is of one colour, and ends at once. A plain part of the scene would fade out."""
    colour = quantiles(lines[order[0]], [0.5])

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


def padding(values: Tensor, known: Tensor | None = None) -> Tensor | None:
    """Where aligning frames of counts (*space) has left zeros, or a rim that only some covered."""
    found = values == 0 if _has_zero_padding(values) else torch.zeros_like(values, dtype=torch.bool)
    if values.ndim > 1 and min(values.shape[-2:]) >= 4 * _LINES:
        for place in np.ndindex(values.shape[:-2]):
            found[place] |= torch.from_numpy(_dim_rim(values[place].cpu().numpy())).to(found)
    found = found if known is None else found & known
    return found if found.any() else None


def _has_zero_padding(values: Tensor) -> bool:
    """Whether zeros are the padding that alignment leaves, far below the darkest real value."""
    steps = tuple(slice(None, None, side // 128 + 1) for side in values.shape[:-1])
    rows = values[steps].cpu().numpy().astype(np.float32)
    is_zero = rows == 0
    is_real = ~is_zero & np.isfinite(rows)
    if not is_zero.any() or not (pairs := is_real[..., 1:] & is_real[..., :-1]).any():
        return False
    noise = float(robust_sigma(np.diff(rows)[pairs])) / 2**0.5
    return bool(0 < 7.6 * noise < np.quantile(rows[is_real], 0.01))


def _dim_rim(plane: NDArray[Any]) -> NDArray[np.bool_]:
    """A rim is darker than the darkest sky, and ends at once. Vignetting would fade out."""
    from scipy.ndimage import maximum_filter1d, median_filter

    rim = np.zeros(plane.shape, bool)
    margins = (round(_WIDEST_RIM * side) for side in plane.shape)
    darker_quarter = np.quantile(plane[tuple(slice(n, -n, n // 8 + 1) for n in margins)], 0.25)
    for turns in range(4):
        lines, marked = np.rot90(plane, turns), np.rot90(rim, turns)
        width = max(round(_WIDEST_RIM * lines.shape[1]), 4)
        inner = lines[width:-width, width : 2 * width] if len(lines) > 4 * width else lines[:, :2]
        # The median of n values errs by 1.25σ/√n.
        noise = float(robust_sigma(np.diff(inner).ravel())) / 2**0.5
        least = _DEVIATIONS * 1.25 * noise / _LINES**0.5
        # A specimen may be bright all along one edge, and the sky is then elsewhere.
        dark = min(np.quantile(median_filter(inner[:, 0], _LINES), 0.1), darker_quarter)
        is_dim = median_filter(lines[:, 0], _LINES) < dark - least
        if not least > 0 or is_dim.mean() < _SHORTEST_RIM:
            continue
        strip = median_filter(lines[:, :width], (_LINES, 1))
        rises = np.pad(strip[:, 2:] - strip[:, :-2], ((0, 0), (2, 2)), "reflect")
        # A blur or a gradient would go on rising before and after.
        before, rise, after = (
            rises[:, :-4] * (np.arange(width - 2) > 1),
            rises[:, 2:-2],
            rises[:, 4:],
        )
        is_edge = (rise > least + 3 * np.maximum(before, after).clip(0)) & is_dim[:, None]
        is_edge &= strip[:, :-2] < dark - least
        is_middle_dim = strip[:, 2:] - strip[:, 1:-1] > least / 2
        depth = (is_edge * (np.arange(1, width - 1) + is_middle_dim)).max(1)
        if np.mean(depth > 0) >= _SHORTEST_RIM:
            marked |= np.arange(lines.shape[1]) < maximum_filter1d(depth, _LINES)[:, None]
    return rim
