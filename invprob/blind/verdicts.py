"""Whether to restore a picture, and how gently: by predictions that were fitted on simulations."""

import math
from enum import Enum
from typing import Literal, TypeAlias

from invprob.blind.regression import fitted

Verdict: TypeAlias = Literal["blurred", "sharp", "uneven", "unclear"]
# The last two are the field's gain less the kernel's, before and after the field is found.
Gain: TypeAlias = Literal["kernel's gain", "field's gain", "field's promise", "field's lead"]

# At these chances a picture is called sharp: at first sight, and after a kernel was sought.
SHARP_AT_SIGHT, SHARP_AFTER_SEARCH = 0.97, 0.8
# At this chance after the search it is left alone, but not called sharp.
MAYBE_SHARP = 0.6
# A smaller predicted gain, in dB, is not worth changing the user's picture for.
LEAST_GAIN = 0.2
# A field is sought if its promise is above this many dB, which keeps about 90% of what fields add.
LEAST_PROMISE = -0.4
# Where one kernel promises more than its mean gain on the fitted cases, a field has more to lose.
# It must then lead by this share of the excess.
_MEAN_GAIN, _LEAD_FOR_EXCESS = 2.6, 0.05
# The share of a kernel's probable error that counts as noise, and the range of the result. Under
# the right kernel too, a camera's tone curve and sharpening leave a misfit.
_ALLOWED, _LEAST_ERROR, _MOST_ERROR = 0.8, 0.2, 0.35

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


def least_lead(by_kernel: float) -> float:
    """By how many dB a field must beat a kernel that promises this gain."""
    return _LEAD_FOR_EXCESS * max(by_kernel - _MEAN_GAIN, 0)


def logistic(log_odds: float) -> float:
    return (1 + math.tanh(log_odds / 2)) / 2


def probable_error(distance: float) -> float:
    """The `kernel_error` to restore with, for a `Judged.distance`."""
    error = math.sqrt(2 * max(math.exp(distance) - 0.01, 0))
    return min(max(_ALLOWED * error, _LEAST_ERROR), _MOST_ERROR)


def probable_gain(name: Gain, features: dict[str, float]) -> float:
    """In dB. The fit is to its asinh, as small gains decide the verdict."""
    return math.sinh(fitted(name)(features))
