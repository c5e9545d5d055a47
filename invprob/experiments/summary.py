"""From stored cells to tidy records, and each method's best uniform setting."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invprob.experiments.cells import Cell, Stored

# An iteration has arrived when it is this near, in dB, to the last.
NEAR = 0.2
# A curve is flat where a step of the grid, or a doubling if that is more, gains fewer dB than this.
_FLAT = 0.01


@dataclass(frozen=True)
class Record:
    image: str
    seed: int
    method: str
    fidelity: str
    beta: float | None
    eps: float | None
    psnr: float
    predicted: float | None
    seconds: float | None
    curve: NDArray[Any] | None
    picture: NDArray[Any] | None
    scores: Mapping[str, float]


@dataclass(frozen=True)
class Setting:
    """One method, fidelity, β and ε, over all images and seeds. `eps` is None unless swept."""

    label: str
    beta: float | None
    eps: float | None
    records: list[Record]

    @property
    def psnr(self) -> float:
        return fmean(record.psnr for record in self.records)

    @property
    def predicted(self) -> float | None:
        values = [record.predicted for record in self.records if record.predicted is not None]
        return fmean(values) if values else None

    @property
    def curve(self) -> NDArray[Any] | None:
        curves = [record.curve for record in self.records if record.curve is not None]
        return np.mean(curves, 0) if curves else None

    @property
    def arrival(self) -> int | None:
        curve = self.curve
        return None if curve is None else arrival(curve)

    def psnr_of(self, image: str) -> float:
        return fmean(record.psnr for record in self.records if record.image == image)


@dataclass(frozen=True)
class Edge:
    """A best β or ε that is the smallest or the largest of those tried."""

    parameter: str
    value: float
    neighbour: float
    # In dB, over the best result with the neighbouring value.
    gain: float

    @property
    def is_rising(self) -> bool:
        """Whether a wider grid may do better."""
        doublings = abs(math.log2(self.value / self.neighbour)) if self.neighbour else 1
        return self.gain > _FLAT * min(doublings, 1)

    def __str__(self) -> str:
        side = "smaller" if self.value < self.neighbour else "larger"
        where = f"the best {self.parameter}, {self.value:g}, is at the edge of its grid"
        if not self.is_rising:
            return f"{where}, but the curve is flat there"
        return f"{where}, {self.gain:.2g} dB above {self.neighbour:g}; add {side} values"


def _edge(parameter: str, value: float, scores: Mapping[float, float]) -> Edge | None:
    """One value is not a grid, and nothing lies beyond zero."""
    grid = sorted(scores)
    if len(grid) < 2 or value == 0 or grid[0] < value < grid[-1]:
        return None
    neighbour = grid[1] if value == grid[0] else grid[-2]
    return Edge(parameter, value, neighbour, scores[value] - scores[neighbour])


@dataclass
class Outcome:
    """Everything that was measured for one problem of one study."""

    study: str
    title: str
    problem: str
    settings: list[Setting] = field(default_factory=list)
    truths: dict[str, NDArray[Any]] = field(default_factory=dict)
    spectrum: NDArray[Any] | None = None

    @property
    def heading(self) -> str:
        return self.title or self.study

    @property
    def metrics(self) -> list[str]:
        """Those beside the PSNR."""
        return [*self.settings[0].records[0].scores] if self.settings else []

    def best(self) -> list[Setting]:
        labels = dict.fromkeys(setting.label for setting in self.settings)
        return [
            max((s for s in self.settings if s.label == n), key=lambda s: s.psnr) for n in labels
        ]

    def edges(self, best: Setting) -> list[Edge]:
        """Where a method's best setting lies at the edge of its grid."""
        rivals = sorted((s for s in self.settings if s.label == best.label), key=lambda s: s.psnr)
        edges = []
        for name, symbol in (("beta", "β"), ("eps", "ε")):
            if (value := getattr(best, name)) is not None:
                # In rising order, so that each value keeps its best score.
                edges.append(_edge(symbol, value, {getattr(s, name): s.psnr for s in rivals}))
        return [edge for edge in edges if edge]

    def warnings(self) -> list[str]:
        """A line for each grid that is too narrow to show its method at its best."""
        return [
            f"{self.study}, {self.problem}, {best.label}: {edge}"
            for best in self.best()
            for edge in self.edges(best)
            if edge.is_rising
        ]

    def table(self) -> list[list[str]]:
        """A header, then a row for each method at its best setting."""
        images = sorted({record.image for setting in self.settings for record in setting.records})
        rows = [["method", "β", "ε", "mean PSNR", *self.metrics, "iterations to 0.2 dB", *images]]
        for best in self.best():
            loadings = {record.eps for record in best.records}
            eps = _short(loadings.pop()) if len(loadings) == 1 else "by image"
            scores = [f"{value:.2f}" for value in (best.psnr, *map(best.psnr_of, images))]
            rising = {edge.parameter for edge in self.edges(best) if edge.is_rising}
            beta, eps = (
                text + " (edge)" * (symbol in rising)
                for symbol, text in (("β", _short(best.beta)), ("ε", eps))
            )
            others = (f"{fmean(r.scores[name] for r in best.records):.4g}" for name in self.metrics)
            rows.append(
                [best.label, beta, eps, scores[0], *others, _short(best.arrival), *scores[1:]]
            )
        return rows


def arrival(curve: NDArray[Any]) -> int:
    return int(np.argmax(curve >= curve[-1] - NEAR)) + 1


def _short(value: float | None) -> str:
    return "" if value is None else f"{value:g}"


def gather(results: Iterable[tuple[Cell, Stored]]) -> list[Outcome]:
    outcomes: dict[tuple[str, str], Outcome] = {}
    groups: dict[tuple[Any, ...], list[Record]] = defaultdict(list)
    for cell, stored in results:
        loaded, method, arrays = cell.loaded, cell.method, stored.arrays
        place = loaded.name, cell.problem.label
        outcome = outcomes.setdefault(place, Outcome(loaded.name, loaded.study.title, place[1]))
        outcome.spectrum = arrays.get("spectrum") if outcome.spectrum is None else outcome.spectrum
        for index, name in enumerate(cell.names):
            if index in cell.pictured and f"truth {index}" in arrays:
                outcome.truths[name] = arrays[f"truth {index}"]
        for index, row in enumerate(stored.rows):
            name, beta, eps = (
                method.label if method else row["method"],
                row.get("beta"),
                row.get("eps"),
            )
            record = Record(
                *(cell.names[row["image"]], cell.seed, name, cell.fidelity, beta, eps, row["psnr"]),
                *(row.get("predicted"), row.get("seconds")),
                *(arrays.get(f"curve {index}"), arrays.get(f"picture {index}")),
                row.get("scores", {}),
            )
            swept = eps if method and len(method.eps or ()) > 1 else None
            groups[place, f"{cell.fidelity.upper()} {name}".strip(), beta, swept].append(record)
    for (place, label, beta, eps), records in groups.items():
        outcomes[place].settings.append(Setting(label, beta, eps, records))
    return list(outcomes.values())
