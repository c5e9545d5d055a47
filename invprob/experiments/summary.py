"""From stored cells to tidy records, and each method's best uniform setting."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invprob.experiments.cells import Cell, Stored

# An iteration has arrived when it is this near, in dB, to the last.
_NEAR = 0.2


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


@dataclass
class Outcome:
    """Everything that was measured for one problem of one study."""

    study: str
    title: str
    problem: str
    settings: list[Setting] = field(default_factory=list)
    truths: dict[str, NDArray[Any]] = field(default_factory=dict)
    spectrum: NDArray[Any] | None = None

    def best(self) -> list[Setting]:
        labels = dict.fromkeys(setting.label for setting in self.settings)
        return [
            max((s for s in self.settings if s.label == n), key=lambda s: s.psnr) for n in labels
        ]

    def table(self) -> list[list[str]]:
        """A header, then a row for each method at its best setting."""
        images = sorted({record.image for setting in self.settings for record in setting.records})
        rows = [["method", "β", "ε", "mean PSNR", "iterations to 0.2 dB", *images]]
        for best in self.best():
            loadings = {record.eps for record in best.records}
            eps = _short(loadings.pop()) if len(loadings) == 1 else "by image"
            scores = [f"{value:.2f}" for value in (best.psnr, *map(best.psnr_of, images))]
            rows.append(
                [best.label, _short(best.beta), eps, scores[0], _short(best.arrival), *scores[1:]]
            )
        return rows


def arrival(curve: NDArray[Any]) -> int:
    return int(np.argmax(curve >= curve[-1] - _NEAR)) + 1


def _short(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}"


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
            )
            swept = eps if method and len(method.eps or ()) > 1 else None
            groups[place, f"{cell.fidelity.upper()} {name}".strip(), beta, swept].append(record)
    for (place, label, beta, eps), records in groups.items():
        outcomes[place].settings.append(Setting(label, beta, eps, records))
    return list(outcomes.values())
