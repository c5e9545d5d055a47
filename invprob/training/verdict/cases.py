"""The cases on which the verdict is fitted. Each is made from its number alone."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from invprob.blind import verdicts
from invprob.blind.field import Survey, Varying
from invprob.blind.paths import cepstra_of
from invprob.blind.photograph import Photograph
from invprob.blind.search import Search
from invprob.blind.sharpness import sharpness_features
from invprob.operators.field import KernelField
from invprob.restoration.api import deblur
from invprob.sensor.simulate import luma_of
from invprob.support.chance import below, log_uniform, uniform
from invprob.training.alignment import aligned
from invprob.training.simulations import Record
from invprob.training.verdict.photographs import SCENES, Simulated, choose, simulate

SHARP = ("none", "subject")
_BLURS = {
    "none": 0.17,
    "subject": 0.19,
    "shake": 0.38,
    "turn": 0.15,
    "moving": 0.05,
    "defocus": 0.06,
}
# A field takes long, so it is sought for only these shares of the pictures with one blur, or none.
_WITH_FIELD = {"none": 0.1, "subject": 0.3, "shake": 0.35, "defocus": 0.35}
# Errors far below a photograph's noise are not seen, and would make any change a large loss.
_UNSEEN = (1.5 / 255) ** 2
_BORDER = 16


def case(pictures: Sequence[Path], number: int) -> Record:
    """The features after each stage; and unless the picture is sharp, what restoring it gains."""
    rng = torch.Generator().manual_seed(1_000_000 + number)
    side, scene, blur = 300 + below(rng, 160), choose(SCENES, rng), choose(_BLURS, rng)
    taken = simulate(pictures, side, scene, blur, log_uniform(rng, 3, side / 8), rng)
    cepstra = cepstra_of(photo := Photograph(taken.y))
    record: Record = {"blur": blur, "at sight": sharpness_features(photo, cepstra)}
    if record["at sight"] is None:
        return record
    found = Search(photo, cepstra, side)
    cells = Survey(photo, found.rivals[0])
    record["of kernel"] = verdicts.features_of(found, cells, photo.side)
    tried = {"kernel": (found.rivals[0], verdicts.USUAL_ERROR)}
    if blur in ("shake", "defocus") or uniform(rng) < 0.3:
        tried |= {
            name: (k, verdicts.USUAL_ERROR)
            for name, k in zip(verdicts.RIVALS, found.rivals[1:], strict=True)
        }
        tried["bold"] = found.rivals[1], verdicts.BOLD_ERROR
    if uniform(rng) < _WITH_FIELD.get(blur, 1):
        varying = Varying(photo, found, cells)
        record["of field"] = varying.features
        record |= (
            {} if blur in SHARP else {"field": gain(taken, varying.field, verdicts.USUAL_ERROR)}
        )
    return record | {name: gain(taken, *each) for name, each in tried.items() if blur not in SHARP}


def gain(taken: Simulated, blur: Tensor | KernelField, error: float) -> float:
    """In dB, of the grey."""
    y, truth = (luma_of(each) if each.shape[1] == 3 else each for each in (taken.y, taken.truth))
    x = deblur(y, blur, kernel_error=error, light="srgb" if taken.is_linear else "stored").x
    misses = (
        (each - aligned(truth, each))[..., _BORDER:-_BORDER, _BORDER:-_BORDER] for each in (y, x)
    )
    before, after = (each.square().mean() + _UNSEEN for each in misses)
    return 10 * float((before / after).log10())
