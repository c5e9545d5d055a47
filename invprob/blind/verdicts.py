"""Whether to restore a picture, and how gently: by predictions that were fitted on simulations."""

import math
from enum import Enum
from typing import Literal, TypeAlias

from invprob.blind.regression import fitted

Verdict: TypeAlias = Literal["blurred", "sharp", "uneven", "unclear"]

# At these chances a picture is called sharp: at first sight, and after a kernel was sought.
SHARP_AT_SIGHT, SHARP_AFTER_SEARCH = 0.97, 0.95
# At this mean of the two it is left alone, but not called sharp.
MAYBE_SHARP = 0.6
# A smaller predicted gain, in dB, is not worth changing the user's picture for.
LEAST_GAIN = 0.1
# The range of the relative errors that are allowed for in a kernel.
LEAST_ERROR, MOST_ERROR = 0.02, 0.3
# Below this agreement of the quarters, a note says that they differ. It decides nothing else.
EVEN_AGREEMENT = 0.88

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


def chance_at_sight(features: dict[str, float]) -> float:
    """That the picture, or its subject, is sharp. It takes `sharpness_features`."""
    return logistic(fitted("sharp at sight")(features))


def chance_after_search(features: dict[str, float]) -> float:
    """The same, from the features of an `Examination` and its picture."""
    return logistic(fitted("sharp after search")(features))


def logistic(log_odds: float) -> float:
    return (1 + math.tanh(log_odds / 2)) / 2


def merit(features: dict[str, float]) -> float:
    """Of a `Finalist`: the highest is likeliest to be the best kernel."""
    return fitted("merit")(features)


def probable_error(features: dict[str, float]) -> float:
    """The `kernel_error` to restore with, from the same features as the last chance."""
    return min(max(math.exp(fitted("error")(features)), LEAST_ERROR), MOST_ERROR)


def probable_gain(features: dict[str, float]) -> float:
    """In dB, from the same features. The fit is to its asinh, as small gains decide the verdict."""
    return math.sinh(fitted("gain")(features))
