"""The cases on which the verdict is fitted. Each is made from its number alone, and cached."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from invprob.blind import shapes
from invprob.blind.examination import examine
from invprob.blind.finalists import Contest
from invprob.blind.search import STEP
from invprob.blind.sharpness import sharpness_features
from invprob.support.chance import below
from invprob.support.files import atomic_file
from invprob.training.verdict.photographs import SCENES, Simulated, choose, simulate

Record = dict[str, Any]

_GLANCED = {"none": 0.36, "subject": 0.22, "shake": 0.29, "turn": 0.06, "defocus": 0.07}
_SEARCHED = {"shake": 0.46, "turn": 0.3, "defocus": 0.07, "subject": 0.13, "none": 0.04}


def cached(folder: Path, count: int, make: Callable[[int], Record]) -> Iterator[Record]:
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        if not (path := folder / f"{number}.pt").exists():
            record = make(number)
            with atomic_file(path) as file:
                torch.save(record, file)
        yield torch.load(path)


def photograph(pictures: Sequence[Path], seed: int, blurs: dict[str, float]) -> Simulated:
    rng = torch.Generator().manual_seed(seed)
    return simulate(pictures, 340 + below(rng, 170), choose(SCENES, rng), choose(blurs, rng), rng)


def contest_of(y: Tensor) -> Contest:
    return Contest(y, torch.ones(y.shape[2:], dtype=torch.bool))


def glanced(pictures: Sequence[Path], number: int) -> Record:
    """The features of a photograph that need no kernel."""
    case = photograph(pictures, number, _GLANCED)
    return {"blur": case.blur, "sharpness": sharpness_features(contest_of(case.y))}


def first_merit(features: dict[str, float]) -> float:
    """Ranks the finalists while there is no fitted ranking yet."""
    clues = features["gain"] + features["match"] + 0.4 * features["lead over turned"]
    return clues - 0.1 * features["loss"] + 0.04 * features["is searched"]


def searched(pictures: Sequence[Path], number: int) -> Record:
    """A photograph, its kernel as found, and how like the true one each finalist is."""
    case = photograph(pictures, 1_000_000 + number, _SEARCHED)
    found = examine(contest_of(case.y), max(case.y.shape[2:]) // 2, first_merit)
    scale = min(1, 4 / max(shapes.spread(case.kernel), 1))
    true = shapes.zoomed(case.kernel, scale)
    return {
        **{name: getattr(case, name).half() for name in ("y", "noiseless", "truth")},
        "scene": case.scene,
        "blur": case.blur,
        "kernel": found.kernel,
        "features": found.features,
        "finalists": [finalist.features for finalist in found.finalists],
        "similarities": [
            shapes.similarity(shapes.zoomed(finalist.kernel, scale * STEP**finalist.level), true)
            for finalist in found.finalists
        ],
    }
