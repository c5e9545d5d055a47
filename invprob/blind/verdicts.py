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
from invprob.blind.search import STEP
from invprob.blind.sharpness import MIN_SIDE, Sharpness, measure_sharpness
from invprob.blind.streaks import repeated_streak
from invprob.blind.views import Photograph

Verdict: TypeAlias = Literal["blurred", "sharp", "uneven", "unclear"]

# Steepness: only light trails in a blurred picture exceed the first; few sharp pictures are under
# the second.
_SURELY_SHARP, _MAYBE_SHARP = 0.7, 0.45
# A kernel is checked at the scale at which it has this spread.
_CHECKED_SPREAD = 3.5
# Even a well-fitted kernel is this wrong. It is found in grey, and a lens and a camera's processing
# blur each colour a little differently.
_LEAST_ERROR_IN_GREY, _LEAST_ERROR_IN_COLOUR = 0.02, 0.12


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


def probable_error(support: Support, is_colour: bool, has_clipped_trails: bool) -> float:
    """Around a clipped light, even a small error in the kernel rings far, so it counts for more."""
    least = _LEAST_ERROR_IN_COLOUR if is_colour else _LEAST_ERROR_IN_GREY
    doubt = 2 * (1 - support.agreement) + 2 * max(0.2 - support.gain, 0)
    return min(least + doubt + 0.5 * has_clipped_trails, 0.8)


def refusal_at_sight(photo: Photograph, sharpness: Sharpness) -> Refusal | None:
    """What can be said before any kernel is sought."""
    if sharpness.steepness > _SURELY_SHARP and not _has_light_trails(photo):
        return _partly_sharp(sharpness)
    if sharpness.steepness == 0:
        # Edges under a wide blur and much noise show only in a small copy.
        reduction = max(1, min(photo.side / 128, min(photo.shape) / MIN_SIDE))
        if measure_sharpness(photo.reduced(reduction)).steepness == 0:
            return Refusal.FEATURELESS
    return None


def _has_light_trails(photo: Photograph) -> bool:
    """In the dark, the trails of lights are as steep as any sharp detail."""
    for level in range(20):
        reduction = STEP**level
        if 120 < photo.side / reduction < 1200 and reduction < photo.largest_reduction:
            grey = photo.reduced(reduction)[0, 0]
            if grey.median() > 0.4:
                return False
            if repeated_streak(grey.square()) is not None:
                return True
    return False


def refusal_of(
    kernel: Tensor, side: float, sharpness: Sharpness, support: Support, is_streak: bool
) -> Refusal | None:
    """`kernel` and the picture's `side` are at the scale at which `sharpness` was measured."""
    core = float(avg_pool2d(pad(kernel[None], (1, 1, 1, 1)), 3, 1, divisor_override=1).max())
    may_be_sharp = sharpness.steepness > _MAYBE_SHARP
    if core > 0.72:
        is_missed = 0 < sharpness.steepness < 0.35 and sharpness.smeared < 0.25
        return Refusal.NOT_FOUND if is_missed else _partly_sharp(sharpness)
    # A spike with a halo is also what a sharp subject before a soft background gives.
    is_convincing = support.agreement > (0.965 if core < 0.64 else 0.98) and support.gain > 0.12
    peak = float(kernel.max()) / shapes.typical_weight(kernel)
    is_spike = core > 0.45 or peak > 13
    if may_be_sharp and is_spike and not is_convincing:
        return _partly_sharp(sharpness)
    if sharpness.steepness > _SURELY_SHARP and not (is_streak and support.gain > 0.03):
        return _partly_sharp(sharpness)
    # A turning camera leaves a small kernel that fits the middle, and smears around it.
    if core > 0.45 and sharpness.smeared > 0.2 and support.agreement < 0.96:
        return Refusal.UNEVEN
    # Clipped trails spoil the gain, but their likeness to each other is evidence enough.
    if support.gain < (-0.05 if is_streak else 0.05):
        return _partly_sharp(sharpness) if sharpness.steepness > 0.55 else Refusal.NOT_FOUND
    least_agreement = 0.93 if sharpness.steepness > 0.52 else 0.89
    if core < 0.36 and peak < 9 and support.gain > 0.14:
        # A clear trail. Under a long one, a quarter has too few edges to agree well.
        least_agreement = 0.81 if shapes.spread(kernel) > 0.022 * side else 0.88
    if support.agreement < least_agreement:
        return Refusal.UNEVEN if sharpness.steepness > 0 else Refusal.NOT_FOUND
    return None


def _partly_sharp(sharpness: Sharpness) -> Refusal:
    if sharpness.steepness == 0:
        return Refusal.FEATURELESS
    return Refusal.UNEVEN if sharpness.smeared > 0.18 else Refusal.SHARP
