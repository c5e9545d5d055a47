"""Taking the winning kernel on to the finest scale that is of use."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from invprob.blind import paths, shapes
from invprob.blind.alternation import FINE, MIDDLE, refine
from invprob.blind.evidence import gains
from invprob.blind.patches import RADIUS
from invprob.blind.search import STEP, Candidate, level_for
from invprob.blind.steps import Job, improved
from invprob.blind.views import Photograph
from invprob.support.threads import allowed_threads, in_parallel

# Finer scales add little to a kernel of these spans: for the network, and for least squares.
_MOST_FOR_NETWORK, _MOST_SPAN = 60, 110
_STEPS = 2
# Nor do they add much once this share of the slopes is noise.
_MOST_NOISE = 0.5
# The side of the pieces on which `evidence.gains` is measured, and a difference in it that counts.
_SIDE, _CLEAR_LEAD = 160, 0.03
# A kernel that is this similar to its turn by 180° needs no second try.
_SYMMETRIC = 0.93
# The final kernels are judged at the scale at which they have this span, on pieces of this side.
_JUDGED_SPAN, _JUDGED_SIDE = 36, 200
# Least squares draws a long trail too thin. Between these spans, a Gaussian rises to this width.
_SHORT, _LONG, _WIDENING = 26, 45, 0.6


@dataclass(frozen=True)
class Detailed:
    """The `kernel` at full size, its `paths.match` and its `evidence.gains`.

    `lead` is how much of that gain the kernel that it grew from loses when it is turned by 180°.
    """

    kernel: Tensor
    match: float
    gain: float
    lead: float


def detailed(photo: Photograph, cepstra: dict[float, Tensor], best: Candidate) -> Detailed:
    """Least squares on a cartoon is more exact than the network, but it fails on bright lights,
    which are not flat areas with steep edges.

    Either may stray, and a kernel that is turned by 180° does. The evidence shows which has not.
    """
    turns = [best.found.kernel, best.found.kernel.flip(0, 1)]
    views = [photo.view(STEP**best.level, _SIDE, 2, is_linear) for is_linear in (False, True)]
    table = torch.tensor([gains(view, turns) for view in views])
    lead = float((table[:, 0] - table[:, 1]).mean())
    is_linear = bool(table[1].max() > table[0].max())
    if abs(lead) > _CLEAR_LEAD or shapes.similarity(*turns) > _SYMMETRIC:
        turns = [turns[lead < -_CLEAR_LEAD]]
    starts = [Candidate(replace(best.found, kernel=turn), best.level) for turn in turns]

    def judged(job: Callable[[], Tensor]) -> Detailed:
        kernel = job()
        level = min(best.level, level_for(photo, kernel, _JUDGED_SPAN))
        small = shapes.zoomed(kernel, STEP**-level) if level else kernel
        [gain] = gains(photo.view(STEP**level, _JUDGED_SIDE, 2, is_linear), [small])
        return Detailed(kernel, paths.match(kernel, cepstra), gain, abs(lead))

    jobs = [partial(_by_cartoon, photo, start, is_linear) for start in starts]
    jobs += [partial(_by_network, photo, start) for start in starts]
    return max(in_parallel(judged, jobs, allowed_threads()), key=lambda d: d.match + d.gain)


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
    kernel = shapes.zoomed(refine(view, kernel, shapes.radius(kernel) + 2, FINE), STEP**level)
    share = min((shapes.span(kernel) - _SHORT) / (_LONG - _SHORT), 1)
    return shapes.widened(kernel, share * _WIDENING) if share > 0 else kernel
