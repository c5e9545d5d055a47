"""The cases on which the verdict is fitted. Each is made from its number alone."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from invprob.blind import verdicts
from invprob.blind.examination import examine, field_features
from invprob.blind.field.search import search_field
from invprob.blind.search import cepstra_of
from invprob.blind.sharpness import sharpness_features
from invprob.blind.views import Photograph
from invprob.operators.field import KernelField
from invprob.restoration.api import deblur
from invprob.sensor.simulate import luma_of
from invprob.support.chance import below, log_uniform
from invprob.training.alignment import aligned
from invprob.training.simulations import Record
from invprob.training.verdict.photographs import SCENES, Simulated, choose, simulate

SHARP = ("none", "subject")
# Errors far below a photograph's noise are not seen, and would make any change a large loss.
_UNSEEN = (1.5 / 255) ** 2
_BORDER = 16
_GLANCED = {
    "none": 0.36,
    "subject": 0.2,
    "shake": 0.26,
    "turn": 0.07,
    "moving": 0.04,
    "defocus": 0.07,
}
_SEARCHED = {
    "none": 0.15,
    "subject": 0.17,
    "shake": 0.24,
    "turn": 0.28,
    "moving": 0.11,
    "defocus": 0.05,
}


def glanced(pictures: Sequence[Path], number: int) -> Record:
    """The features of a photograph that need no kernel."""
    case, photo = _photograph(pictures, number, _GLANCED)
    return {"blur": case.blur, "sharpness": sharpness_features(photo, cepstra_of(photo))}


def searched(pictures: Sequence[Path], number: int) -> Record:
    """The features after each search; and unless the picture is sharp, what restoring it gains.

    A picture that is called sharp at sight is not searched, here as in use.
    """
    case, photo = _photograph(pictures, 1_000_000 + number, _SEARCHED)
    cepstra = cepstra_of(photo)
    sharpness = sharpness_features(photo, cepstra)
    record: Record = {"blur": case.blur, "sharpness": sharpness}
    if sharpness is None or verdicts.chance_at_sight(sharpness) > verdicts.SHARP_AT_SIGHT:
        return record
    found = examine(photo, cepstra, max(photo.shape) // 2)
    varying = search_field(photo, found.kernel, found.survey)
    record["of kernel"], record["of field"] = found.features, field_features(varying, found)
    if case.blur not in SHARP:
        record["kernel"] = _gain(case, found.kernel, found.features["distance"])
        record["field"] = _gain(case, varying.field, record["of field"]["field's distance"])
    return record


def _gain(case: Simulated, blur: Tensor | KernelField, distance: float) -> float:
    """In dB, of the grey."""
    # Colour takes longer, and matters only where channels are clipped.
    is_grey = case.scene != "night" and case.y.shape[1] == 3
    y, truth = (luma_of(each) if is_grey else each for each in (case.y, case.truth))
    x = deblur(y, blur, kernel_error=verdicts.probable_error(distance), light="camera").x
    errors = []
    for grey in (y.mean(1, True), x.mean(1, True)):
        misses = grey - aligned(truth.mean(1, True), grey)
        errors.append(misses[..., _BORDER:-_BORDER, _BORDER:-_BORDER].square().mean() + _UNSEEN)
    return 10 * float((errors[0] / errors[1]).log10())


def _photograph(
    pictures: Sequence[Path], seed: int, blurs: dict[str, float]
) -> tuple[Simulated, Photograph]:
    rng = torch.Generator().manual_seed(seed)
    side, scene, blur = 340 + below(rng, 140), choose(SCENES, rng), choose(blurs, rng)
    case = simulate(pictures, side, scene, blur, log_uniform(rng, 4, side / 9), rng)
    return case, Photograph(case.y, torch.ones(case.y.shape[2:], dtype=torch.bool))
