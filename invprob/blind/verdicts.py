"""Whether to restore a picture, and how gently: by predictions that were fitted on simulations."""

import math
from enum import Enum
from typing import Literal, TypeAlias

import torch

from invprob.blind import shapes
from invprob.blind.field import Survey
from invprob.blind.search import Search
from invprob.support.regression import fitted

Verdict: TypeAlias = Literal["blurred", "sharp", "uneven", "unclear"]

FILE = "blind/regressions.json"
# Above these log-odds a picture, or its subject, is called sharp.
SHARP = {"at sight": 2.5, "after search": 0.6}
# In dB: the least predicted gain that is worth changing the user's picture for; the least that a
# field must add, to one kernel or to none; and the least promise of that for which one is sought.
LEAST_GAIN, LEAST_LEAD, LEAST_PROMISE = 0.2, 0.05, -0.15
# What each of the search's `rivals` after the first gains over that one.
RIVALS = ("cartoon's lead", "widened cartoon's lead")
# The `kernel_error` of a bold restoration, a usual one and a gentle one.
BOLD_ERROR, USUAL_ERROR, GENTLE_ERROR = 0.1, 0.2, 0.3
# A kernel's size is told as in a picture of the first side, since photographs come in any. A trail
# that spans over the second is wider than the simulated ones, so its cartoon is always widened.
_TYPICAL_SIDE, _LONG = 400, 35

_FORCE = "force (--force) restores it anyway"


class Refusal(Enum):
    """Why a picture is left alone: the verdict, and the sentence for the user."""

    SHARP = (
        "sharp",
        "The picture looks sharp, at least in part, so it was left as it is. If another part is "
        f"blurred, give that as the region; {_FORCE}.",
    )
    UNEVEN = (
        "uneven",
        "The parts of the picture do not show the same blur, so it was left as it is. Give the "
        f"part that matters as the region; {_FORCE}.",
    )
    NOT_FOUND = (
        "unclear",
        "No blur was found whose removal is likely to improve the picture, so it was left as it "
        f"is. Give the kernel if you know it; {_FORCE}.",
    )
    TOO_SMALL = (
        "unclear",
        "The picture is too small to show its blur, so it was left as it is. Give the kernel.",
    )
    FEATURELESS = (
        "unclear",
        "No edges stand out enough to show a blur, so it was left as it is. Give the kernel.",
    )

    def __init__(self, verdict: Verdict, reason: str) -> None:
        self.verdict, self.reason = verdict, reason


def features_of(found: Search, cells: Survey, side: float) -> dict[str, float]:
    """What is known once one kernel has been sought in a picture of this side."""
    (kernel, exact, _), (distances, unblurred, _) = found.rivals, cells.judgements.T
    likeness = torch.tensor([shapes.similarity(cells.single, each) for each in cells.kernels])
    weights = (-distances).softmax(0)
    return {
        "distance": found.best.distance,
        "unblurred": found.best.unblurred,
        "match": found.matches[0],
        "cartoon's match": found.matches[1] - found.matches[0],
        "evidence": math.tanh(2 * found.evidence[0]),
        "cartoon's evidence": math.tanh(5 * (found.evidence[1] - found.evidence[0])),
        "widening's evidence": math.tanh(5 * (found.evidence[2] - found.evidence[1])),
        "lead over turned": math.tanh(5 * found.over_turned),
        "size": math.log1p(shapes.spread(kernel) * _TYPICAL_SIDE / side),
        "norm": math.log(kernel.norm()),
        "cartoon's norm": math.log(exact.norm() / kernel.norm()),
        "cartoon's likeness": math.log(1.01 - shapes.similarity(kernel, exact)),
        "distance in cells": float(weights @ distances),
        "distance in worse cells": float(distances.quantile(0.75)),
        "unblurred in cells": float(unblurred.mean()),
        "unblurred in sharper cells": float(unblurred.quantile(0.25)),
        "unblurred in the sharpest cell": float(unblurred.min()),
        "disagreement": float((1.01 - likeness).log().mean()),
    }


def best_rival(found: Search, features: dict[str, float]) -> torch.Tensor:
    """A single point would change nothing, so it is widened too."""
    best = int(torch.tensor([0, *(predicted(name, features) for name in RIVALS)]).argmax())
    span = shapes.span(found.rivals[best])
    return found.rivals[2 if span == 1 or (best and span > _LONG) else best]


def is_sharp(stage: str, features: dict[str, float]) -> bool:
    return fitted(FILE, f"sharp {stage}")(features) > SHARP[stage]


def predicted(name: str, features: dict[str, float]) -> float:
    """In dB. The fit is to its asinh, as small gains decide the verdict."""
    return math.sinh(fitted(FILE, name)(features))


def kernel_error(features: dict[str, float]) -> float:
    """The more a gentle restoration is predicted to gain over a bold one, the gentler it is."""
    leaning = math.tanh(5 * predicted("gentleness", features))
    return USUAL_ERROR + (GENTLE_ERROR - USUAL_ERROR) * leaning
