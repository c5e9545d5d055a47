"""A cell is one batched solve: the unit that is stored, resumed and shared among ranks."""

import hashlib
import json
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

import invprob
from invprob._errors import naming
from invprob._files import atomic_file
from invprob.experiments.builders import build_operator, build_prior, outside_inputs
from invprob.experiments.config import Method, Problem, Study

FORMAT_VERSION = 1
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

    @cached_property
    def key(self) -> str:
        """Changes with anything that could change the stored results."""
        study, method = self.loaded.study, self.method
        cosmetic = {"name"} | ({"baselines", "spectrum"} if method else set())
        inputs = [
            (FORMAT_VERSION, invprob.__version__, study.range, study.clip, self.seed, self.outside),
            self.problem.model_dump(exclude=cosmetic),
            method
            and method.model_dump(exclude={"name", "problems", "fidelity", "beta", "beta_ls"}),
            method and (self.fidelity, method.betas(self.fidelity)),
            [(digest(self.loaded.images[name]), name in self.loaded.shown) for name in self.names],
        ]
        return hashlib.sha256(json.dumps(inputs, default=str).encode()).hexdigest()[:24]


@dataclass
class Stored:
    """Each row has the `image`'s index in the cell. Arrays are named "curve N", "picture N" for
    row N, "truth I" for image I, and "spectrum"."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        contents: dict[str, Any] = {"version": FORMAT_VERSION, "rows": json.dumps(self.rows)}
        contents |= self.arrays
        with atomic_file(path) as file:
            np.savez_compressed(file, **contents)

    @staticmethod
    def load(path: Path) -> "Stored | None":
        """None if the cell is missing or damaged."""
        try:
            with path.open("rb") as file, np.load(file) as archive:
                arrays = {name: archive[name] for name in archive if name != "version"}
            return Stored(json.loads(str(arrays.pop("rows"))), arrays)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None


def digest(image: Tensor) -> str:
    return hashlib.sha256(repr(tuple(image.shape)).encode() + image.numpy().tobytes()).hexdigest()


def plan_cells(loaded: Loaded) -> Iterator[Cell]:
    """Also builds each operator and prior once, so that mistakes show before any work."""
    study, folder = loaded.study, loaded.folder
    for problem in study.problem:
        runs: list[tuple[Method | None, str]] = [(None, "")]
        runs += [(method, name) for method in study.methods(problem) for name in method.fidelity]
        with naming(f"problem {problem.label}"):
            shared = outside_inputs(problem, folder)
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
                    yield from (
                        Cell(loaded, problem, method, fidelity, seed, names, outside)
                        for seed in study.seeds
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
