"""The cases on which the verdict is fitted. Each is made from its number alone."""

from collections.abc import Sequence
from pathlib import Path

import torch

from invprob.blind import verdicts
from invprob.blind.examination import examine, field_features
from invprob.blind.field.search import search_field
from invprob.blind.search import cepstra_of
from invprob.blind.sharpness import sharpness_features
from invprob.blind.views import Photograph
from invprob.support.chance import below, log_uniform
from invprob.training.denoiser.blurs import misjudged
from invprob.training.simulations import Record
from invprob.training.verdict.labels import restored
from invprob.training.verdict.photographs import SCENES, Simulated, choose, simulate

SHARP = ("none", "subject")
_SCENES_IF_GIVEN = {"day": 0.4, "night": 0.35, "text": 0.25}
_GLANCED = {
    "none": 0.36,
    "subject": 0.2,
    "shake": 0.26,
    "turn": 0.07,
    "moving": 0.04,
    "defocus": 0.07,
}
_SEARCHED = {
    "none": 0.1,
    "subject": 0.15,
    "shake": 0.28,
    "turn": 0.28,
    "moving": 0.13,
    "defocus": 0.06,
}


def glanced(pictures: Sequence[Path], number: int) -> Record:
    """The features of a photograph that need no kernel."""
    case, photo = _photograph(pictures, number, _GLANCED)
    return {"blur": case.blur, "sharpness": sharpness_features(photo, cepstra_of(photo))}


def searched(pictures: Sequence[Path], number: int) -> Record:
    """The features after the search; and unless the picture is sharp, what restoring it gains."""
    case, photo = _photograph(pictures, 1_000_000 + number, _SEARCHED)
    cepstra = cepstra_of(photo)
    record: Record = {"blur": case.blur, "sharpness": sharpness_features(photo, cepstra)}
    if record["sharpness"] is None:
        return record
    found = examine(photo, cepstra, max(photo.shape) // 2)
    record["features"] = features = found.features
    if case.blur not in SHARP:
        varying = search_field(photo, found.kernel, found.survey)
        features |= field_features(varying)
        errors = (verdicts.probable_error(features[n]) for n in ("distance", "field's distance"))
        record["kernel"] = restored(case, found.kernel, next(errors))
        record["field"] = restored(case, varying.field, next(errors))
    return record


def given(pictures: Sequence[Path], number: int) -> Record:
    """A clean picture under a kernel that is right or nearly so, where caution must cost little."""
    rng = torch.Generator().manual_seed(3_000_000 + number)
    extent, scene = log_uniform(rng, 10, 50), choose(_SCENES_IF_GIVEN, rng)
    case = simulate(pictures, 240 + round(2 * extent), scene, "shake", extent, rng, is_clean=True)
    kernel = case.kernel if number % 2 else misjudged(case.kernel.double(), rng).clamp_min(0)
    return restored(case, kernel, log_uniform(rng, 0.05, 0.35))


def _photograph(
    pictures: Sequence[Path], seed: int, blurs: dict[str, float]
) -> tuple[Simulated, Photograph]:
    rng = torch.Generator().manual_seed(seed)
    side, scene, blur = 340 + below(rng, 140), choose(SCENES, rng), choose(blurs, rng)
    case = simulate(pictures, side, scene, blur, log_uniform(rng, 4, side / 9), rng)
    return case, Photograph(case.y, torch.ones(case.y.shape[2:], dtype=torch.bool))
