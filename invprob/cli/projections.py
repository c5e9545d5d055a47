"""The figure of `invprob deconvolve`: the brightest value along z and along y, before and after."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from invprob.io.picture import Array

_INCHES = 5.0
# Grey levels are linear up to about this quantile of a panel, and logarithmic above it.
_LINEAR_UP_TO = 0.95


def projections(
    pairs: Sequence[tuple[Array, Array]], tallness: float, is_bottom_up: bool
) -> Figure:
    """A row for each view of each channel. `tallness` is the step in z over the step in x."""
    rows = []
    for number, pair in enumerate(pairs, 1):
        channel = f", channel {number}" * (len(pairs) > 1)
        views = [(", along z", 0, 1.0), (", along y", 1, tallness)]
        if pair[0].ndim == 2:
            rows.append((channel, list(pair), 1.0))
        for name, axis, aspect in views * (pair[0].ndim == 3):
            rows.append((channel + name, [np.fmax.reduce(stack, axis) for stack in pair], aspect))
    heights = [
        min(max(aspect * len(images[0]) / images[0].shape[1], 0.25), 1.6) * _INCHES
        for _, images, aspect in rows
    ]
    figure = Figure((2 * _INCHES + 2, sum(heights) + 0.5 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), 2, squeeze=False, height_ratios=heights)
    for (view, images, aspect), places in zip(rows, grid, strict=True):
        for name, image, axes in zip(("input", "restored"), images, places, strict=True):
            _show(axes, name + view, image, aspect, is_bottom_up)
    return figure


def _show(axes: Axes, title: str, image: Array, aspect: float, is_bottom_up: bool) -> None:
    """Each panel has its own scale, as a restored peak may be a hundred times the blurred one."""
    finite = image[np.isfinite(image)].astype(np.float64)
    low, knee, high = np.quantile(finite, [0.001, _LINEAR_UP_TO, 1]) if finite.size else (0, 1, 1)
    span = (high - low) or 1.0
    norm = AsinhNorm(max(knee - low, span / 100), 0, span)
    origin = "lower" if is_bottom_up else "upper"
    axes.imshow(image - low, "gray", norm, aspect=aspect, origin=origin)  # type: ignore[arg-type]
    axes.set_title(f"{title}: {low:.4g} to {high:.4g}", fontsize=10)
    axes.set_axis_off()
