"""The figure of `invprob deconvolve`: the brightest value along z and along y, before and after."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from invprob.io.picture import Array
from invprob.io.stretch import Stretch

_INCHES = 5.0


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
    stretch = Stretch.suiting(image)
    origin: Literal["lower", "upper"] = "lower" if is_bottom_up else "upper"
    axes.imshow(stretch(image), "gray", vmin=0, vmax=1, aspect=aspect, origin=origin)
    axes.set_title(f"{title}: {stretch.low:.4g} to {stretch.high:.4g}", fontsize=10)
    axes.set_axis_off()
