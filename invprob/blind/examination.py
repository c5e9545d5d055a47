"""The best single kernel of a picture, and the features by which the verdict judges it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from invprob.blind import paths, shapes
from invprob.blind.alternation import FINE, refine
from invprob.blind.patches import RADIUS
from invprob.blind.search import STEP, Candidate, finalists
from invprob.blind.steps import Job, improved
from invprob.blind.views import Photograph

Features = dict[str, float]
MOST_RADIUS, POLISH, ROUNDS = 32, True, 3
# Finer scales add little to a kernel that spans this many pixels.
_MOST_SPAN = 110


@dataclass(frozen=True)
class Examination:
    """`kernel` is at full size, and grew from `winner`, the best of `finalists`."""

    kernel: Tensor
    features: Features
    winner: Candidate
    finalists: list[tuple[Candidate, Features]]


def examine(
    photo: Photograph,
    cepstra: dict[float, Tensor],
    largest: int,
    merit: Callable[[Features], float],
) -> Examination:
    """`merit` ranks the finalists by their features. No radius is above `largest`."""
    described = [(each, _features(each, cepstra)) for each in finalists(photo, cepstra, largest)]
    winner, features = max(described, key=lambda each: merit(each[1]))
    return Examination(enlarged(photo, winner, largest), features, winner, described)


def enlarged(photo, best, largest):
    while best.level and shapes.span(start := best.at(best.level - 1)) <= 2 * MOST_RADIUS - 4:
        radius = max(RADIUS, 8 * math.ceil((shapes.span(start) + 4) / 16))
        patches = photo.patches(STEP ** (best.level - 1), 6 * RADIUS // radius, radius)
        best = Candidate(improved([Job(patches, [start], ROUNDS)])[0], best.level - 1)
    kernel, level = best.found.kernel, best.level
    if POLISH:
        while level and shapes.span(best.at(level - 1)) <= _MOST_SPAN:
            level -= 1
        kernel = shapes.pruned(best.at(level), 0.03, 0)
        reach = shapes.radius(kernel)
        view = photo.view(STEP**level, max(240, 8 * reach), 4 if reach < 40 else 1, best.found.linearity > 0)
        kernel = refine(view, kernel, reach + 2, FINE)
    return shapes.centred(shapes.zoomed(kernel, STEP**level), largest)


def _features(candidate: Candidate, cepstra: dict[float, Tensor]) -> Features:
    found, kernel = candidate.found, candidate.found.kernel
    return {
        "distance": found.distance,
        "unblurred": found.unblurred,
        "linearity": found.linearity,
        "match": paths.match(candidate.at(0), cepstra),
        "core": shapes.core(kernel),
        "fill": math.log(shapes.area(kernel) / (1 + shapes.spread(kernel))),
        "pieces": shapes.detached_share(kernel),
    }
