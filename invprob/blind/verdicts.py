"""Whether to restore a picture, and how gently: by predictions that were fitted on simulations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Literal, TypeAlias

from invprob.support.regression import fitted

Verdict: TypeAlias = Literal["blurred", "sharp", "uneven", "unclear"]
Features: TypeAlias = Mapping[str, float]

FILE = "blind/regressions.json"
# At these chances a picture is called sharp: at first sight, and after a kernel was sought.
SHARP_AT_SIGHT, SHARP_AFTER_SEARCH = 0.97, 0.8
# At this chance after the search, one kernel is not trusted.
MAYBE_SHARP = 0.6
# A smaller predicted gain, in dB, is not worth changing the user's picture for.
LEAST_GAIN = 0.2
# A field is sought if its promise is above this many dB, which keeps most of what fields add.
LEAST_PROMISE = -0.4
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


@dataclass(frozen=True)
class Forecast:
    """What is predicted once one kernel has been sought.

    `sharp` is the chance that the picture, or its subject, is. `gain` is the kernel's, and
    `promise` what a field would add to that, in dB.
    """

    sharp: float
    gain: float
    promise: float

    @property
    def is_sharp(self) -> bool:
        return self.sharp > SHARP_AFTER_SEARCH

    @property
    def kernel_serves(self) -> bool:
        return self.sharp <= MAYBE_SHARP and self.gain >= LEAST_GAIN

    @property
    def seems_uneven(self) -> bool:
        return self.promise > LEAST_PROMISE

    @property
    def calls_for_field(self) -> bool:
        return self.seems_uneven or not self.kernel_serves

    def prefers_field(self, gain: float, lead: float) -> bool:
        """Given the gain of the field that was found, and its lead over the kernel."""
        return lead > 0 if self.kernel_serves else gain >= LEAST_GAIN


def chance_at_sight(features: Features) -> float:
    """That the picture, or its subject, is sharp. It takes `sharpness_features`."""
    return logistic(fitted(FILE, "sharp at sight")(features))


def forecast(features: Features) -> Forecast:
    """From the features of an `Examination` and its picture."""
    chance = logistic(fitted(FILE, "sharp after search")(features))
    return Forecast(chance, _gain("kernel's gain", features), _gain("field's promise", features))


def gain_and_lead_of_field(features: Features) -> tuple[float, float]:
    """It takes `field_features` too."""
    return _gain("field's gain", features), _gain("field's lead", features)


def logistic(log_odds: float) -> float:
    return (1 + math.tanh(log_odds / 2)) / 2


def probable_error(distance: float) -> float:
    """The `kernel_error` to restore with, for a `Judged.distance`."""
    error = math.sqrt(2 * max(math.exp(distance) - 0.01, 0))
    return min(max(_ALLOWED * error, _LEAST_ERROR), _MOST_ERROR)


def _gain(name: str, features: Features) -> float:
    """In dB. The fit is to its asinh, as small gains decide the verdict."""
    return math.sinh(fitted(FILE, name)(features))
