"""A run's CSV files, figures and HTML report."""

import base64
import csv
import hashlib
import html
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from invprob.experiments.figures import draw
from invprob.experiments.summary import Outcome
from invprob.support.figures import save_figure
from invprob.support.files import write_text

_SETTING = ("method", "fidelity", "beta", "eps")
_COLUMNS = ("image", "seed", *_SETTING, "psnr", "predicted", "seconds")
_STYLE = (
    "body{font-family:sans-serif;margin:2em}img{max-width:100%}pre{overflow:auto}"
    "table{border-collapse:collapse;margin:1em 0}td,th{border:1px solid #ccc;padding:.2em .6em}"
)
QUICK_NOTICE = (
    "Quick run: fewer and smaller images and fewer iterations. These are not the full figures."
)


def write_report(
    folder: Path, outcomes: list[Outcome], manifest: str, quick: bool, versions: Mapping[str, int]
) -> None:
    """`versions` counts the cells that each version of invprob computed."""
    metrics = dict.fromkeys(name for outcome in outcomes for name in outcome.metrics)
    results = (
        (
            o.study,
            o.problem,
            *(getattr(r, name) for name in _COLUMNS),
            quick,
            *map(r.scores.get, metrics),
        )
        for o in outcomes
        for setting in o.settings
        for r in setting.records
    )
    _write_csv(folder / "results.csv", ("study", "problem", *_COLUMNS, "quick", *metrics), results)
    header = ("study", "problem", *_SETTING, "iteration", "mean_psnr")
    _write_csv(folder / "curves.csv", header, _curve_rows(outcomes))
    parts = [f'<!doctype html><meta charset="utf-8"><title>invprob</title><style>{_STYLE}</style>']
    parts += [f"<p><strong>{QUICK_NOTICE}</strong></p>"] * quick
    for index, outcome in enumerate(outcomes):
        if not index or outcomes[index - 1].study != outcome.study:
            parts.append(f"<h1>{html.escape(outcome.heading)}</h1>")
        parts.append(f"<h2>{html.escape(outcome.problem)}</h2>")
        if outcome.settings:
            parts += [_table(outcome.table()), *_edge_notes(outcome)]
        for kind, figure in draw(outcome, " (quick)" * quick):
            path = folder / "figures" / f"{_stem(outcome, outcomes)}-{kind}.png"
            save_figure(figure, path)
            save_figure(figure, path.with_suffix(".pdf"))
            encoded = base64.b64encode(path.read_bytes()).decode()
            parts.append(f'<img alt="{kind}" src="data:image/png;base64,{encoded}">')
    counts = ", ".join(f"{count} by invprob {name}" for name, count in sorted(versions.items()))
    parts.append(f"<p>Cells computed: {html.escape(counts)}.</p>")
    parts.append(
        f"<details><summary>Settings</summary><pre>{html.escape(manifest)}</pre></details>"
    )
    write_text(folder / "report.html", "\n".join(parts))


def _stem(outcome: Outcome, outcomes: list[Outcome]) -> str:
    def plain(o: Outcome) -> str:
        return re.sub(r"[^a-z0-9.]+", "-", f"{o.study} {o.problem}".lower()).strip("-.")[:80]

    is_shared = sum(plain(other) == plain(outcome) for other in outcomes) > 1
    mark = hashlib.sha256(repr((outcome.study, outcome.problem)).encode()).hexdigest()[:6]
    return plain(outcome) + f"-{mark}" * is_shared


def _curve_rows(outcomes: list[Outcome]) -> Iterator[Sequence[object]]:
    for outcome in outcomes:
        for setting in outcome.settings:
            first = [getattr(setting.records[0], name) for name in _SETTING]
            for k, value in enumerate([] if (curve := setting.curve) is None else curve, 1):
                yield outcome.study, outcome.problem, *first, k, round(float(value), 4)


def _edge_notes(outcome: Outcome) -> Iterator[str]:
    for best in outcome.best():
        for edge in outcome.edges(best):
            text = html.escape(f"{best.label}: {edge}.")
            yield f"<p><strong>{text}</strong></p>" if edge.is_rising else f"<p>{text}</p>"


def _table(rows: list[list[str]]) -> str:
    tags = ["th"] + ["td"] * (len(rows) - 1)
    lines = (
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(tags, rows, strict=True)
    )
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(map(_inert, row) for row in (header, *rows))
    write_text(path, text.getvalue())


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value
