"""Drawing with Matplotlib, without its global state or a screen."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from invprob.support.files import atomic_file

Panel: TypeAlias = tuple[str, NDArray[Any]]

_KERNEL_INCHES, _FIELD_INCHES = 2.0, 5.0


def literal(text: str) -> str:
    """Text that Matplotlib will not read as a formula, nor hide from a legend."""
    return (" " * text.startswith("_") + text).replace("$", r"\$")


def new_plot(title: str, across: str, up: str) -> tuple[Figure, Axes]:
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    axes.set(title=literal(title), xlabel=across, ylabel=up)
    axes.grid(alpha=0.3)
    return figure, axes


def spectrum_plot(squares: NDArray[Any], title: str) -> Figure:
    figure, axes = new_plot(title, "index", "squared singular value λ²")
    nonzero = squares[squares > 1e-24 * squares[0]]
    axes.semilogy(np.arange(1, len(nonzero) + 1), nonzero)
    axes.axhline(1, color="grey", linestyle=":")
    return figure


def show(axes: Axes, title: str, image: NDArray[Any]) -> None:
    """`image` is (H, W) or (H, W, C), as uint8 or on [0, 1]."""
    values = np.atleast_3d(image / 255 if image.dtype == np.uint8 else image).clip(0, 1)
    axes.imshow(values if values.shape[2] == 3 else values[..., 0], "gray", vmin=0, vmax=1)
    axes.set_title(literal(title), fontsize=9)


def scaled_panel(name: str, values: NDArray[Any]) -> Panel:
    """From zero to nearly its largest value, which the title gives."""
    white = float(np.quantile(values, 0.999)) or 1.0
    return f"{name}: white is {white:.3g}", values / white


def picture_grid(rows: Sequence[Sequence[Panel]], inches: float = 2.6) -> Figure:
    columns, (height, width) = max(map(len, rows)), rows[0][-1][1].shape[:2]
    tall = inches * min(max(height / width, 0.3), 2) + 0.45
    figure = Figure((inches * columns, tall * len(rows)), layout="constrained")
    for row, places in zip(rows, figure.subplots(len(rows), columns, squeeze=False), strict=True):
        for axes in places:
            axes.set_axis_off()
        for panel, axes in zip(row, places, strict=False):
            show(axes, *panel)
    return figure


def add_kernel(figure: Figure, kernel: NDArray[Any]) -> None:
    """Widen a row of pictures, to show the kernel at its right with each tap as a square.

    A field's kernels, (rows, columns, h, w), are shown in their grid, each at its own brightness.
    """
    title, inches = f"kernel, {kernel.shape[-1]}×{kernel.shape[-2]}", _KERNEL_INCHES
    if kernel.ndim == 4:
        title = f"{kernel.shape[1]}×{kernel.shape[0]} {title.replace('kernel,', 'kernels of')}"
        cells = kernel / np.abs(kernel).max((2, 3), keepdims=True)
        kernel, inches = np.concatenate(np.concatenate(cells, 1), 1), _FIELD_INCHES
    width, height = figure.get_size_inches()
    share = width / (width + inches)
    figure.set_size_inches(width + inches, height)
    figure.set_layout_engine("constrained", rect=(0, 0, share, 1))
    axes = figure.add_axes((share + 0.05 * (1 - share), 0.1, 0.9 * (1 - share), 0.75))
    axes.imshow(np.pad(kernel, 2), "gray", vmin=min(kernel.min(), 0), interpolation="nearest")
    axes.set_title(title, fontsize=9)
    axes.set_axis_off()


def save_figure(
    figure: Figure, path: Path, before_replacing: Callable[[Path], None] | None = None
) -> None:
    # Matplotlib's PDF writer hides a failed write behind an error of its own.
    figure.savefig(drawn := io.BytesIO(), format=path.suffix[1:].lower(), dpi=110)
    with atomic_file(path, before_replacing) as file:
        file.write(drawn.getbuffer())
