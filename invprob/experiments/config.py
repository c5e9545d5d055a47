"""The schema of a study, and reading one."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from invprob.io.text import read_text
from invprob.support.errors import InputError, naming
from invprob.support.files import packaged

_Item = TypeVar("_Item")
_Model = TypeVar("_Model", bound=BaseModel)
_Many = Annotated[
    list[_Item], BeforeValidator(lambda v: v if isinstance(v, list) else [v]), Field(min_length=1)
]
_Level: TypeAlias = Annotated[float, Field(ge=0)]
_Weight: TypeAlias = Annotated[float, Field(gt=0)]
FidelityName: TypeAlias = Literal["ls", "bp"]
Baseline: TypeAlias = Literal["observed", "bicubic", "aligned-bicubic", "pinv", "fbp"]

_NEEDS = {
    "deblur": "kernel",
    "upscale": "kernel",
    "cs": "ratio",
    "inpaint": "ratio",
    "custom": "operator",
}
_SERVES = {
    "observed": ("deblur", "inpaint"),
    "bicubic": ("upscale",),
    "aligned-bicubic": ("upscale",),
    "fbp": ("custom",),
}
# These choose β and ε themselves, unless they are given.
AUTOMATIC = ("idbp", "restore", "sample")


class _Table(BaseModel):
    """New keys go last, and defaults stay as they are: the names of stored cells rest on both."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Problem(_Table):
    type: Literal["deblur", "upscale", "cs", "inpaint", "custom"]
    name: str = ""
    kernel: str | None = None
    scale: int = Field(1, ge=1)
    boundary: Literal["circular", "reflect", "replicate", "zero", "valid"] = "circular"
    ratio: float | None = Field(None, gt=0, le=1)
    basis: Literal["haar"] | None = None
    operator: str | None = None
    options: dict[str, Any] = {}
    noise: _Level = 0.0
    snr: float | None = None
    signed: bool = False
    subspace: tuple[int, int] | None = None
    baselines: list[Baseline] = []
    spectrum: bool = False

    @property
    def label(self) -> str:
        return self.name or self.type

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        for key in set(_NEEDS.values()):
            if (getattr(self, key) is None) == (needed := key == _NEEDS[self.type]):
                raise ValueError(f"{self.type} {'needs' if needed else 'takes no'} {key}")
        if (self.type == "upscale") != (self.scale > 1):
            raise ValueError("a scale above 1 goes with upscale, and with no other type")
        if self.noise and self.snr is not None:
            raise ValueError("give noise or snr, not both")
        for name in self.baselines:
            if name in _SERVES and (self.type not in _SERVES[name] or self.boundary == "valid"):
                raise ValueError(f"the baseline {name} does not suit this type or boundary")
        return self


class Method(_Table):
    prior: str
    name: str = ""
    problems: _Many[str] | None = None
    options: dict[str, Any] = {}
    fidelity: _Many[FidelityName] = ["ls", "bp"]
    solver: Literal[
        "fista", "ista", "admm", "closed-form", "cg", "latent", "idbp", "restore", "sample"
    ] = "fista"
    beta: _Many[_Weight] | None = None
    beta_ls: _Many[_Weight] | None = None
    eps: _Many[_Level] | None = None
    iterations: int = Field(100, ge=1, le=10**6)
    theory: bool = False

    @property
    def label(self) -> str:
        return self.name or self.prior

    @property
    def fidelities(self) -> list[FidelityName]:
        return ["bp"] if self.solver in ("idbp", "sample") else self.fidelity

    def betas(self, fidelity: str) -> list[float]:
        return (self.beta_ls if fidelity == "ls" else None) or self.beta or []

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.prior == "dcgan") != (self.solver == "latent"):
            raise ValueError('the prior "dcgan" and the solver "latent" go together')
        if (self.theory or self.solver in ("closed-form", "cg")) and self.prior != "tikhonov":
            raise ValueError('theory, "closed-form" and "cg" need the prior "tikhonov"')
        if "fidelity" in self.model_fields_set and set(self.fidelity) - set(self.fidelities):
            raise ValueError(f'the solver "{self.solver}" has no least squares; leave out fidelity')
        if self.solver == "restore" and "iterations" in self.model_fields_set:
            raise ValueError('the solver "restore" chooses its iterations; leave them out')
        if self.solver not in ("latent", *AUTOMATIC) and not all(map(self.betas, self.fidelity)):
            raise ValueError("give beta, a number or a list")
        return self


class Study(_Table):
    images: _Many[str]
    problem: _Many[Problem]
    method: _Many[Method] = []
    title: str = ""
    size: int | None = Field(None, ge=8, le=2**14)
    faces: bool = False
    range: Literal[1, 255] = 1
    clip: bool = True
    seeds: _Many[Annotated[int, Field(ge=0)]] = [0]
    show: list[str] | None = None
    metrics: _Many[str] | None = None

    def methods(self, problem: Problem) -> list[Method]:
        return [m for m in self.method if m.problems is None or problem.label in m.problems]

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        names = [problem.label for problem in self.problem]
        for problem in self.problem:
            runs = [(m.label, f) for m in self.methods(problem) for f in m.fidelities]
            if names.count(problem.label) > 1 or len(set(runs)) < len(runs):
                raise ValueError(f"{problem.label} or its methods repeat; give each its own name")
            if not (runs or problem.baselines or problem.spectrum):
                raise ValueError(f"{problem.label} has no method; add a [[method]] table")
            if problem.noise >= self.range and problem.type != "custom":
                raise ValueError(f"noise {problem.noise:g} exceeds the range; set range = 255")
        for wanted in (name for method in self.method for name in method.problems or ()):
            if wanted not in names:
                raise ValueError(f"no problem is named {wanted!r}{suggestion(wanted, names)}")
        return self

    def reduced(self) -> "Study":
        """One seed, three values of β, few iterations, and small images."""

        def thinned(values: list[float] | None) -> list[float] | None:
            return values and sorted({values[0], values[len(values) // 2], values[-1]})

        methods = []
        for method in self.method:
            fewer = {"restarts": 2, "adapt": min(method.options.get("adapt", 0), 10)}
            changes = {
                "beta": thinned(method.beta),
                "beta_ls": thinned(method.beta_ls),
                "iterations": min(method.iterations, 30),
                "options": method.options | fewer if method.solver == "latent" else method.options,
            }
            methods.append(method.model_copy(update=changes))
        small = {"method": methods, "seeds": self.seeds[:1], "size": min(self.size or 64, 64)}
        return self.model_copy(update=small)


def suggestion(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, 1)
    return f"; did you mean {close[0]}?" if close else f"; choose from {', '.join(known)}"


def find_configs(name: Path) -> list[Path]:
    """A file, every file in a folder, or packaged ones such as paper and paper/tv-deblur."""
    inside = packaged("configs") / (
        name.relative_to("configs") if name.parts[:1] == ("configs",) else name
    )
    for path in (name, inside, inside.parent / f"{inside.name}.toml"):
        found = [path] if path.is_file() else sorted(path.glob("*.[tT][oO][mM][lL]"))
        if found:
            return found
    raise InputError(f"{name}: no such config; give a TOML file, a folder of them, or paper")


def read_config(path: Path, model: type[_Model], changes: Mapping[str, Any] = {}) -> _Model:
    with naming(path):
        try:
            values = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"is not valid TOML: {error}") from None
        return validated(model, values | dict(changes))


def validated(model: type[_Model], values: dict[str, Any]) -> _Model:
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        # A misspelt key is the cause of the missing one.
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    place = [str(part + 1) if isinstance(part, int) else part for part in error["loc"]]
    message = error["msg"].removeprefix("Value error, ")
    if message.startswith("Input should") and isinstance(error["input"], str | int | float):
        message = f"{error['input']!r}{message.removeprefix('Input')}"
    if error["type"] == "extra_forbidden":
        tables: dict[str, type[BaseModel]] = {"problem": Problem, "method": Method}
        owner = tables.get(place[0], model) if place[1:] else model
        key = place.pop()
        message = f"unknown key {key!r}{suggestion(key, list(owner.model_fields))}"
    raise InputError(f"{' '.join(place)}: {message}" if place else message)
