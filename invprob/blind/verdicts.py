"""Whether a kernel should be used. When in doubt it is not, since ringing is worse than blur."""

import itertools
from dataclasses import dataclass
from enum import Enum
from typing import Literal, TypeAlias

from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from invprob.blind import shapes
from invprob.blind.alternation import MIDDLE, refine
from invprob.blind.evidence import gains
from invprob.blind.sharpness import Sharpness
from invprob.blind.views import Photograph

Verdict: TypeAlias = Literal["blurred", "sharp", "uneven", "unclear"]

# Steepness: no blurred picture has more than the first, and few sharp ones less than the second.
_SURELY_SHARP, _MAYBE_SHARP = 0.7, 0.45
# A kernel is checked at the scale at which it has this spread.
_CHECKED_SPREAD = 3.5


class Refusal(Enum):
    """Why a picture is left alone: the verdict, and the sentence for the user."""

    SHARP = "sharp", "The picture is already sharp, at least in part, so it was left as it is."
    UNEVEN = (
        "uneven",
        "The blur differs across the picture, as with a moving subject or a turning camera, "
        "so it was left as it is.",
    )
    TOO_SMALL = "unclear", "The picture is too small to show its blur, so it was left as it is."
    FEATURELESS = "unclear", "The picture has no edges to show its blur, so it was left as it is."
    NOT_FOUND = "unclear", "No kernel was found that explains the picture, so it was left as it is."

    def __init__(self, verdict: Verdict, reason: str) -> None:
        self.verdict, self.reason = verdict, reason


@dataclass(frozen=True)
class Support:
    """A kernel's `evidence.gains`, and how alike it stays when fitted to each quarter (0 to 1)."""

    gain: float
    agreement: float

    @property
    def error(self) -> float:
        return 0.02 + 2 * (1 - self.agreement)


def measure_support(photo: Photograph, kernel: Tensor) -> Support:
    reduction = max(1, min(shapes.spread(kernel) / _CHECKED_SPREAD, photo.largest_reduction / 2))
    kernel = shapes.pruned(shapes.zoomed(kernel, 1 / reduction), 0.05, 0)
    reach = shapes.radius(kernel)
    [gain] = gains(photo.view(reduction, reach, 300**2), [kernel])
    fits = []
    for view in photo.quarters(reduction, reach, 200**2):
        # A quarter with little contrast, such as the sky, has little say.
        slopes = view.pixels.diff(dim=2).square().mean() + view.pixels.diff(dim=3).square().mean()
        fits.append((refine(view, kernel, reach + 2, MIDDLE), float(slopes.sqrt()) + 1e-6))
    pairs = [(shapes.similarity(a, b), u * v) for (a, u), (b, v) in itertools.combinations(fits, 2)]
    agreement = sum(alike * say for alike, say in pairs) / sum(say for _, say in pairs)
    return Support(gain, min(agreement, 1))


def refusal_at_sight(sharpness: Sharpness) -> Refusal | None:
    """What can be said before any kernel is sought."""
    return _partly_sharp(sharpness) if sharpness.steepness > _SURELY_SHARP else None


def refusal_of(
    kernel: Tensor, sharpness: Sharpness, support: Support, is_streak: bool
) -> Refusal | None:
    """`kernel` is at the scale at which `sharpness` was measured."""
    core = float(avg_pool2d(pad(kernel[None], (1, 1, 1, 1)), 3, 1, divisor_override=1).max())
    may_be_sharp = sharpness.steepness > _MAYBE_SHARP
    if core > 0.72:
        is_missed = 0 < sharpness.steepness < 0.35 and sharpness.smeared < 0.25
        return Refusal.NOT_FOUND if is_missed else _partly_sharp(sharpness)
    # A spike with a halo is also what a sharp subject before a soft background gives.
    is_convincing = core < 0.64 and support.agreement > 0.965 and support.gain > 0.12
    if may_be_sharp and core > 0.45 and not is_convincing:
        return _partly_sharp(sharpness)
    # Clipped trails spoil the gain, but their likeness to each other is evidence enough.
    if support.gain < (-0.05 if is_streak else 0.05):
        return _partly_sharp(sharpness) if sharpness.steepness > 0.55 else Refusal.NOT_FOUND
    if support.agreement < (0.93 if sharpness.steepness > 0.52 else 0.89):
        return Refusal.UNEVEN if sharpness.steepness > 0 else Refusal.NOT_FOUND
    return None


def _partly_sharp(sharpness: Sharpness) -> Refusal:
    if sharpness.steepness == 0:
        return Refusal.FEATURELESS
    return Refusal.UNEVEN if sharpness.smeared > 0.18 else Refusal.SHARP
