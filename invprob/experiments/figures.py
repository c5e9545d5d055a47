"""The figures of one problem."""

import math
import textwrap
from collections.abc import Iterator

from matplotlib.figure import Figure

from invprob._figures import Panel, literal, new_plot, picture_grid, spectrum_plot
from invprob.experiments.summary import Outcome, Setting

_WIDEST_ROW = 7
_SPAN = 12.0


def draw(outcome: Outcome, note: str) -> Iterator[tuple[str, Figure]]:
    title = f"{outcome.problem}{note}"
    if (squares := outcome.spectrum) is not None:
        ratio = squares[0] / squares[squares > 1e-24 * squares[0]][-1]
        yield "spectrum", spectrum_plot(squares, f"{title}: λ₁²/λₘ² = {ratio:.4g}")
    sweeps: dict[str, list[Setting]] = {}
    for setting in outcome.settings:
        if setting.beta is not None:
            loading = "" if setting.eps is None else f", ε = {setting.eps:g}"
            sweeps.setdefault(setting.label + loading, []).append(setting)
    if any(len(sweep) > 1 for sweep in sweeps.values()):
        yield "beta", _against_beta(sweeps, title)
    if any(setting.curve is not None for setting in outcome.settings):
        yield "iterations", _against_iteration(outcome.best(), title)
    if outcome.settings and outcome.truths:
        yield "pictures", _pictures(outcome, note)


def _against_beta(sweeps: dict[str, list[Setting]], title: str) -> Figure:
    figure, axes = new_plot(title, "β", "mean PSNR (dB)")
    for label, unordered in sweeps.items():
        sweep = sorted(unordered, key=lambda setting: setting.beta or 0)
        betas, has_theory = [s.beta or 0 for s in sweep], sweep[0].predicted is not None
        style, name = ("o", f"{label} (line: theory)") if has_theory else ("o-", label)
        (marks,) = axes.semilogx(betas, [s.psnr for s in sweep], style, label=literal(name), ms=4)
        if has_theory:
            axes.plot(betas, [s.predicted or math.nan for s in sweep], color=marks.get_color())
    axes.legend(fontsize=8)
    return figure


def _against_iteration(best: list[Setting], title: str) -> Figure:
    figure, axes = new_plot(title, "iteration", "mean PSNR (dB)")
    for setting in best:
        if (curve := setting.curve) is not None:
            label = literal(f"{setting.label}, β = {setting.beta:g}")
            axes.plot(range(1, len(curve) + 1), curve, label=label)
    axes.legend(fontsize=8)
    return figure


def _pictures(outcome: Outcome, note: str) -> Figure:
    rows: list[list[Panel]] = []
    for image, truth in outcome.truths.items():
        row = [(f"{image}{note}", truth)]
        for best in outcome.best():
            record = next(r for r in best.records if r.image == image)
            if record.picture is not None:
                label = textwrap.fill(best.label, 20)
                row.append((f"{label}\n{record.psnr:.2f} dB", record.picture))
        width = len(row) if len(row) <= _WIDEST_ROW else math.ceil(len(row) / 2)
        rows += [row[first : first + width] for first in range(0, len(row), width)]
    return picture_grid(rows, 1.7 if len(truth) <= 64 else min(3.5, _SPAN / len(rows[0])))
