"""The figures of one problem."""

import math
import textwrap
from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from invprob.experiments.summary import NEAR, Outcome, Setting, arrival
from invprob.support.figures import Panel, literal, new_plot, picture_grid, spectrum_plot

_WIDEST_ROW = 7
_SPAN = 12.0
_TITLE_LETTERS = 55


def draw(outcome: Outcome, note: str) -> Iterator[tuple[str, Figure]]:
    lines = outcome.heading, f"{outcome.problem}{note}"
    title = "\n".join(textwrap.fill(line, _TITLE_LETTERS) for line in lines)
    if (squares := outcome.spectrum) is not None:
        ratio = squares[0] / squares[squares > 1e-24 * squares[0]][-1]
        yield "spectrum", spectrum_plot(squares, f"{title}: λ₁²/λₘ² = {ratio:.4g}")
    sweeps: dict[str, list[Setting]] = {}
    for setting in outcome.settings:
        if setting.beta is not None:
            sweeps.setdefault(_name(setting), []).append(setting)
    if any(len(sweep) > 1 for sweep in sweeps.values()):
        yield "beta", _against_beta(sweeps, outcome.best(), title)
    if any(setting.curve is not None for setting in outcome.settings):
        yield "iterations", _against_iteration(outcome.best(), title)
    if outcome.settings and outcome.truths:
        yield "pictures", _pictures(outcome, title)


def _name(setting: Setting) -> str:
    return setting.label + ("" if setting.eps is None else f", ε = {setting.eps:g}")


def _against_beta(sweeps: dict[str, list[Setting]], best: list[Setting], title: str) -> Figure:
    """A ring marks each setting that the table gives."""
    figure, axes = new_plot(title, "β", "mean PSNR (dB)")
    for label, unordered in sweeps.items():
        sweep = sorted(unordered, key=lambda setting: setting.beta or 0)
        betas, has_theory = [s.beta or 0 for s in sweep], sweep[0].predicted is not None
        winner = next((setting for setting in best if _name(setting) == label), None)
        name = f"{label}: {winner.psnr:.2f} dB at β = {winner.beta:g}" if winner else label
        style = "o" if has_theory else "o-"
        (marks,) = axes.semilogx(betas, [s.psnr for s in sweep], style, label=literal(name), ms=4)
        if has_theory:
            axes.plot(betas, [s.predicted or math.nan for s in sweep], color=marks.get_color())
        if winner:
            _ring(axes, winner.beta or 0, winner.psnr, marks)
    has_theory = any(sweep[0].predicted is not None for sweep in sweeps.values())
    _legend(axes, "rings: the best settings" + "; dots: measured; lines: theory" * has_theory)
    return figure


def _against_iteration(best: list[Setting], title: str) -> Figure:
    figure, axes = new_plot(title, "iteration", "mean PSNR (dB)")
    for setting in best:
        if (curve := setting.curve) is not None:
            reached = arrival(curve)
            beta = "" if setting.beta is None else f", β = {setting.beta:g}"
            label = f"{_name(setting)}{beta}: iteration {reached}"
            (line,) = axes.plot(range(1, len(curve) + 1), curve, label=literal(label))
            _ring(axes, reached, curve[reached - 1], line)
    _legend(axes, f"rings: first within {NEAR} dB of the final PSNR")
    return figure


def _ring(axes: Axes, across: float, up: float, line: Line2D) -> None:
    axes.plot(across, up, "o", ms=10, fillstyle="none", color=line.get_color())


def _legend(axes: Axes, title: str) -> None:
    axes.legend(title=title, fontsize=8, title_fontsize=8)


def _pictures(outcome: Outcome, title: str) -> Figure:
    rows: list[list[Panel]] = []
    for image, truth in outcome.truths.items():
        row = [(image, truth)]
        for best in outcome.best():
            record = next(r for r in best.records if r.image == image)
            if record.picture is not None:
                label = textwrap.fill(best.label, 20)
                row.append((f"{label}\n{record.psnr:.2f} dB", record.picture))
        width = len(row) if len(row) <= _WIDEST_ROW else math.ceil(len(row) / 2)
        rows += [row[first : first + width] for first in range(0, len(row), width)]
    figure = picture_grid(rows, 1.7 if len(truth) <= 64 else min(3.5, _SPAN / len(rows[0])))
    figure.suptitle(literal(title))
    figure.set_figheight(figure.get_figheight() + 0.25 * len(title.splitlines()))
    return figure
