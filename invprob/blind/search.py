"""Candidates for a picture's kernel, from every scale, because its size is unknown."""

import math
from dataclasses import dataclass

from torch import Tensor

from invprob.blind import paths, shapes
from invprob.blind.patches import RADIUS
from invprob.blind.steps import Job, Judged, improved
from invprob.blind.views import Photograph
from invprob.operators.kernels import gaussian

STEP = math.sqrt(2)
# The coarsest copy has about the first side, and its shorter side is at least the second.
_FIRST_SIDE, LEAST_SIDE = 100, 48
_LAST_PATH_SIDE = 1200
# How many patches a candidate is sought in, and how many a finalist is judged in.
_PATCHES, _FINAL_PATCHES = 3, 5
_STEPS_FROM_BLOB, _STEPS_FROM_COARSER, _STEPS_FROM_PATH, _FINAL_STEPS = 4, 2, 3, 3
# Finalists are judged at the scale at which each spans about this many pixels.
_FINAL_SPAN = 20
_FINALISTS, _MOST_PATHS = 3, 2
# With the first `benefit`, a candidate needs no rivals from finer scales; with the second, none.
_CONVINCING, _BEYOND_DOUBT = 2.0, 2.8
# While the best `distance` is above this, two finalists get more steps, at this larger span.
_UNSETTLED, _FINER_SPAN = -2.2, 27
# The cepstra span all scales, so their match tells a whole path from a part. This is its weight.
_FOR_MATCH = 4.0
# A camera's path has no gaps.
_AGAINST_GAPS = 1.5
# Kernels lead to the same result if, at this span, their `shapes.similarity` is above this.
_COMPARED_SPAN, _ALIKE = 12, 0.9


@dataclass(frozen=True)
class Candidate:
    """A kernel for the picture that is `STEP`**`level` times smaller."""

    found: Judged
    level: int

    def at(self, level: int) -> Tensor:
        kernel = self.found.kernel
        return (
            kernel if level == self.level else shapes.zoomed(kernel, STEP ** (self.level - level))
        )


def last_level(photo: Photograph) -> int:
    reduction = min(photo.side / _FIRST_SIDE, min(photo.shape) / LEAST_SIDE)
    return max(0, math.floor(math.log(reduction, STEP)))


def cepstra_of(photo: Photograph) -> dict[float, Tensor]:
    """For each reduction at which a camera's path might show."""
    last = last_level(photo)
    first = min(max(0, math.ceil(math.log(photo.side / _LAST_PATH_SIDE, STEP))), last)
    reductions = (STEP**level for level in range(first, last + 1))
    return {each: paths.cepstrum(photo.patches(each, _FINAL_PATCHES)) for each in reductions}


def best_candidate(photo: Photograph, cepstra: dict[float, Tensor], largest: int) -> Candidate:
    """Its radius at full size is up to about `largest`."""

    def merit(candidate: Candidate) -> float:
        match, gaps = (
            paths.match(candidate.at(0), cepstra),
            shapes.detached_share(candidate.found.kernel),
        )
        return candidate.found.benefit + _FOR_MATCH * match - _AGAINST_GAPS * gaps

    found = sorted(_coarse_to_fine(photo, largest), key=lambda each: -each.found.benefit)
    if found[0].found.benefit < _BEYOND_DOUBT:
        fitted = [path for path in paths.fitted_paths(cepstra) if shapes.radius(path) <= largest]
        # The cepstrum cannot tell a path from its turn by 180°, and the search too may end in that.
        starts = _distinct([found[0].at(0), *fitted], 1 + _MOST_PATHS)
        starts = _distinct([*starts, *(start.flip(0, 1) for start in starts)], 2 * len(starts))
        found += _settled(photo, starts[1:], _PATCHES, _STEPS_FROM_PATH)
    starts = _distinct([each.at(0) for each in sorted(found, key=merit, reverse=True)], _FINALISTS)
    finalists = _settled(photo, starts, _FINAL_PATCHES, _FINAL_STEPS)
    if max(finalists, key=merit).found.distance > _UNSETTLED:
        starts = _distinct([each.at(0) for each in sorted(finalists, key=merit, reverse=True)], 2)
        finalists += _settled(photo, starts, _FINAL_PATCHES, 2 * _FINAL_STEPS, _FINER_SPAN)
    return max(finalists, key=merit)


def _coarse_to_fine(photo: Photograph, largest: int) -> list[Candidate]:
    """At each scale, a blob and the best kernel of the scale before are both improved."""
    found, blob = list[Candidate](), gaussian(1.0, 5).float()
    first = min(last_level(photo), max(0, math.floor(math.log(largest / 3, STEP))))
    leader: Candidate | None = None
    for level in range(first, -1, -1):
        starts = [(blob, _STEPS_FROM_BLOB)]
        if leader and shapes.span(leader.at(level)) <= 2 * RADIUS:
            is_clear = leader.found.benefit > _CONVINCING
            starts = [(leader.at(level), _STEPS_FROM_COARSER), *starts[is_clear:]]
        elif leader and max(each.found.benefit for each in found) > _CONVINCING:
            break
        patches = photo.patches(STEP**level, _PATCHES)
        here = [
            Candidate(each, level) for each in improved([Job(patches, [k], n) for k, n in starts])
        ]
        leader = max(here, key=lambda each: each.found.benefit)
        found += here
    return found


def _settled(
    photo: Photograph, starts: list[Tensor], count: int, steps: int, span: int = _FINAL_SPAN
) -> list[Candidate]:
    """Kernels at full size, each improved at the scale that suits it."""
    levels = [level_for(photo, start, span) for start in starts]
    jobs = [
        Job(photo.patches(STEP**level, count), [shapes.zoomed(start, STEP**-level)], steps)
        for start, level in zip(starts, levels, strict=True)
    ]
    return list(map(Candidate, improved(jobs), levels))


def level_for(photo: Photograph, whole: Tensor, span: int) -> int:
    """That at which a kernel has about this span, if the picture is large enough."""
    coarsest = math.floor(math.log(min(photo.shape) / LEAST_SIDE, STEP))
    return max(0, min(round(math.log(shapes.span(whole) / span, STEP)), coarsest))


def _distinct(kernels: list[Tensor], count: int) -> list[Tensor]:
    """The first `count` that are not like an earlier one."""
    kept: list[Tensor] = []
    for kernel in kernels:
        scale = min(1, _COMPARED_SPAN / shapes.span(kernel))
        small, others = shapes.zoomed(kernel, scale), (shapes.zoomed(k, scale) for k in kept)
        if len(kept) < count and all(shapes.similarity(small, k) < _ALIKE for k in others):
            kept.append(kernel)
    return kept
