"""Taking the winning kernel on to the finest scale that is of use."""

import math

from torch import Tensor

from invprob.blind import shapes
from invprob.blind.alternation import FINE, refine
from invprob.blind.evidence import gains
from invprob.blind.patches import RADIUS
from invprob.blind.search import STEP, Candidate
from invprob.blind.steps import Job, improved
from invprob.blind.views import Photograph

# The network goes on while the kernel spans at most the first, and least squares up to the second.
_MOST_FOR_NETWORK, _MOST_SPAN = 44, 110
_STEPS = 2
# Least squares is more exact than the network, but strays among clipped lights. Its result is kept
# if it stays this similar.
LEAST_SIMILARITY = 0.9
LOG = []


def at_full_size(photo: Photograph, best: Candidate) -> Tensor:
    while best.level and (span := shapes.span(best.at(best.level - 1))) <= _MOST_FOR_NETWORK:
        radius = max(RADIUS, 8 * math.ceil((span + 4) / 16))
        patches = photo.patches(STEP ** (best.level - 1), 6 * RADIUS // radius, radius)
        [found] = improved([Job(patches, [best.at(best.level - 1)], _STEPS)])
        best = Candidate(found, best.level - 1)
    level = best.level
    while level and shapes.span(best.at(level - 1)) <= _MOST_SPAN:
        level -= 1
    polished = shapes.zoomed(_polished(photo, best, level), STEP**level)
    similarity = shapes.similarity(shapes.zoomed(polished, STEP**-best.level), best.found.kernel)
    LOG[:] = similarity, polished, best.at(0)
    return polished if similarity > LEAST_SIMILARITY else best.at(0)


def _polished(photo: Photograph, best: Candidate, level: int) -> Tensor:
    """By turns with a cartoon, in the light in which the kernel explains the picture better."""
    views = [photo.view(STEP**best.level, 160, 2, is_linear) for is_linear in (False, True)]
    in_stored, in_linear = (gains(view, [best.found.kernel])[0] for view in views)
    start = shapes.pruned(best.at(level), 0.03, 0)
    reach = shapes.radius(start)
    view = photo.view(STEP**level, max(240, 7 * reach), 4 if reach < 35 else 2, in_linear > in_stored)
    return refine(view, start, reach + 2, FINE)
