"""Taking the winning kernel on to the finest scale that is of use."""

import math

from torch import Tensor

from invprob.blind import shapes
from invprob.blind.alternation import FINE, MIDDLE, refine
from invprob.blind.evidence import gains
from invprob.blind.patches import RADIUS
from invprob.blind.search import STEP, Candidate
from invprob.blind.steps import Job, improved
from invprob.blind.views import Photograph

# Finer scales add little to a kernel of these spans: for the network, and for least squares.
_MOST_FOR_NETWORK, _MOST_SPAN = 60, 110
_STEPS = 2
# Nor do they add much once this share of the slopes is noise.
_MOST_NOISE = 0.5
# The least `evidence.gains` at which the scene counts as a cartoon.
_LEAST_GAIN = -0.1


def at_full_size(photo: Photograph, best: Candidate) -> Tensor:
    """Least squares on a cartoon is more exact than the network, but lights are no cartoon."""
    views = [photo.view(STEP**best.level, 160, 2, is_linear) for is_linear in (False, True)]
    in_stored, in_linear = (gains(view, [best.found.kernel])[0] for view in views)
    if max(in_stored, in_linear) < _LEAST_GAIN:
        return _by_network(photo, best)
    return _by_cartoon(photo, best, in_linear > in_stored)


def _by_network(photo: Photograph, best: Candidate) -> Tensor:
    while best.level and (span := shapes.span(best.at(best.level - 1))) <= _MOST_FOR_NETWORK:
        radius = max(RADIUS, 8 * math.ceil((span + 4) / 16))
        patches = photo.patches(STEP ** (best.level - 1), 6 * RADIUS // radius, radius)
        [found] = improved([Job(patches, [best.at(best.level - 1)], _STEPS)])
        best = Candidate(found, best.level - 1)
    return best.at(0)


def _by_cartoon(photo: Photograph, best: Candidate, is_linear: bool) -> Tensor:
    kernel, level = best.found.kernel, best.level
    while True:
        reach = shapes.radius(kernel)
        side = max(170, 7 * reach // 2)
        view = photo.view(STEP**level, side, 4, is_linear)
        kernel = refine(view, kernel, reach + 2, MIDDLE)
        is_noise = reach > 15 and view.noise > _MOST_NOISE
        if level == 0 or is_noise or STEP * shapes.span(kernel) > _MOST_SPAN:
            break
        kernel, level = shapes.zoomed(kernel, STEP), level - 1
    view = photo.view(STEP**level, max(240, side), 4, is_linear)
    return shapes.zoomed(refine(view, kernel, shapes.radius(kernel) + 2, FINE), STEP**level)
