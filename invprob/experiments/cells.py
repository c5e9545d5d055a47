"""A cell is one batched solve: the unit that is stored, resumed and shared among ranks."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

import invprob
from invprob.experiments.builders import build_metrics, build_operator, build_prior, outside_inputs
from invprob.experiments.config import Method, Problem, Study
from invprob.experiments.revisions import revisions
from invprob.support.errors import naming
from invprob.support.files import atomic_file

FORMAT_VERSION = 1
_FIRST_RELEASE = "0.1.0"
_NOT_OF_ONE_CELL = {"name", "problems", "fidelity", "beta", "beta_ls"}
# A dense matrix is read once for a whole batch, so its images are solved together.
_IMAGES_AT_ONCE = 10


@dataclass(frozen=True)
class Loaded:
    """A study with its images, and the folder that its relative paths start from."""

    name: str
    study: Study
    folder: Path
    images: dict[str, Tensor]

    @property
    def shown(self) -> list[str]:
        return [name for name in self.study.show or () if name in self.images] or [*self.images][:1]


@dataclass(frozen=True)
class Cell:
    """Without a method, the problem's baselines and spectrum."""

    loaded: Loaded
    problem: Problem
    method: Method | None
    fidelity: str
    seed: int
    names: tuple[str, ...]
    outside: tuple[str, ...]
    # The images whose pictures are stored for the report.
    pictured: frozenset[int] = frozenset()

    @cached_property
    def key(self) -> str:
        """Changes with anything that changes the cell's numbers, and with nothing else."""
        study, problem, method = self.loaded.study, self.problem, self.method
        # A kernel counts by its values. A key that is left at its default is not mentioned, so
        # that a release can add one.
        unused = {"name", "kernel"} | ({"baselines", "spectrum"} if method else set())
        inputs: dict[str, Any] = {
            "problem": problem.model_dump(exclude=unused, exclude_defaults=True),
            "study": (study.range, study.clip, self.seed),
            "files": self.outside,
            "images": [digest(self.loaded.images[name]) for name in self.names],
            "revisions": revisions(problem, method),
        }
        if study.metrics:
            inputs["metrics"] = study.metrics
        if method:
            unused = _NOT_OF_ONE_CELL | ({"eps"} if self.fidelity == "ls" else set())
            inputs["method"] = method.model_dump(exclude=unused, exclude_defaults=True)
            inputs["sweep"] = self.fidelity, method.betas(self.fidelity)
        return _hashed(json.dumps(inputs, default=str, sort_keys=True))

    def file_in(self, folder: Path) -> Path:
        """Where the cell is or will be. One that release 0.1.0 computed keeps its name."""
        own, first = folder / f"{self.key}.npz", folder / f"{self._key_in_first_release()}.npz"
        is_still_true = not (revisions(self.problem, self.method) or self.loaded.study.metrics)
        return first if is_still_true and first.is_file() and not own.exists() else own

    def _key_in_first_release(self) -> str:
        study, method = self.loaded.study, self.method
        unused = {"name"} | ({"baselines", "spectrum"} if method else set())
        inputs = [
            (1, _FIRST_RELEASE, study.range, study.clip, self.seed, self.outside),
            _as_in_first_release(self.problem, "spectrum", unused),
            method and _as_in_first_release(method, "theory", _NOT_OF_ONE_CELL),
            method and (self.fidelity, method.betas(self.fidelity)),
            [(digest(self.loaded.images[name]), name in self.loaded.shown) for name in self.names],
        ]
        return _hashed(json.dumps(inputs, default=str))


def _as_in_first_release(table: Problem | Method, last: str, unused: set[str]) -> dict[str, Any]:
    """Keys that came after `last` count only if they are not at their defaults."""
    names, changed = list(type(table).model_fields), table.model_dump(exclude_defaults=True)
    later = {name for name in names[names.index(last) + 1 :] if name not in changed}
    return table.model_dump(exclude=unused | later)


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@dataclass
class Stored:
    """Each row has the `image`'s index in the cell. Arrays are named "curve N", "picture N" for
    row N, "truth I" for image I, and "spectrum"."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    computed_by: str = field(default_factory=lambda: invprob.__version__)

    def save(self, path: Path) -> None:
        contents: dict[str, Any] = {"version": FORMAT_VERSION, "rows": json.dumps(self.rows)}
        contents |= {"computed_by": self.computed_by} | self.arrays
        with atomic_file(path) as file:
            np.savez_compressed(file, **contents)

    @staticmethod
    def load(path: Path) -> "Stored | None":
        """None if the cell is missing or damaged."""
        try:
            with path.open("rb") as file, np.load(file) as archive:
                arrays = {name: archive[name] for name in archive if name != "version"}
            version = str(arrays.pop("computed_by", _FIRST_RELEASE))
            return Stored(json.loads(str(arrays.pop("rows"))), arrays, version)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            return None

    def has_pictures_of(self, images: frozenset[int]) -> bool:
        rows = (index for index, row in enumerate(self.rows) if row["image"] in images)
        return all(f"picture {index}" in self.arrays for index in rows)


def unfinished(cells: list[Cell], files: dict[str, Path]) -> list[Cell]:
    """One of each cell that is not stored, or is stored without a picture that is now wanted."""
    merged: dict[str, Cell] = {}
    for cell in cells:
        other = merged.get(cell.key, cell)
        merged[cell.key] = replace(other, pictured=other.pictured | cell.pictured)
    return [cell for key, cell in merged.items() if not _is_stored(cell, Stored.load(files[key]))]


def _is_stored(cell: Cell, stored: Stored | None) -> bool:
    if stored is None or not stored.has_pictures_of(cell.pictured):
        return False
    return bool(cell.method) or all(f"truth {image}" in stored.arrays for image in cell.pictured)


def digest(image: Tensor) -> str:
    return hashlib.sha256(repr(tuple(image.shape)).encode() + image.numpy().tobytes()).hexdigest()


def plan_cells(loaded: Loaded) -> Iterator[Cell]:
    """Also builds each operator and prior once, so that mistakes show before any work."""
    study, folder = loaded.study, loaded.folder
    with naming("metrics"):
        build_metrics(study, folder)
    of_metrics = outside_inputs(study, folder)
    for problem in study.problem:
        runs: list[tuple[Method | None, str]] = [(None, "")]
        runs += [(method, name) for method in study.methods(problem) for name in method.fidelities]
        with naming(f"problem {problem.label}"):
            shared = outside_inputs(problem, folder) + of_metrics
        for shape, groups in _groups(loaded, problem.type == "cs" or study.faces).items():
            with naming(f"problem {problem.label}, image {groups[0][0]}"):
                if problem.type != "cs":
                    build_operator(problem, shape[2:], folder)
            for method, fidelity in runs:
                outside = tuple(shared)
                if method:
                    with naming(f"method {method.label}"):
                        build_prior(method, shape[2:], folder)
                        outside += tuple(outside_inputs(method, folder))
                for names in groups:
                    shown = frozenset(i for i, name in enumerate(names) if name in loaded.shown)
                    for seed in study.seeds:
                        pictured = shown if seed == study.seeds[0] else frozenset()
                        yield Cell(
                            loaded, problem, method, fidelity, seed, names, outside, pictured
                        )


def _groups(loaded: Loaded, together: bool) -> dict[tuple[int, ...], list[tuple[str, ...]]]:
    by_shape: dict[tuple[int, ...], list[str]] = {}
    for name, image in loaded.images.items():
        by_shape.setdefault(tuple(image.shape), []).append(name)
    size = _IMAGES_AT_ONCE if together else 1
    return {
        shape: [tuple(names[first : first + size]) for first in range(0, len(names), size)]
        for shape, names in by_shape.items()
    }
