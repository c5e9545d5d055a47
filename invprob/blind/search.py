"""The search for one kernel, from coarse to fine, because its size is unknown.

At each level the kernel network improves one batch of candidates: the best two of the level before,
and the camera path that fits the cepstrum, if it is of a size to be tried there. A candidate leaves
the search when it outgrows the network's window. The best is then refined in three ways.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from invprob.blind import cartoon, paths, shapes
from invprob.blind.network import improved
from invprob.blind.patches import RADIUS
from invprob.blind.photograph import STEP, Photograph
from invprob.operators.kernels import gaussian

# The network's steps at the first level and at the others, and the patches that it takes them on.
_FIRST_STEPS, _STEPS, _PATCHES = 4, 2, 3
# A candidate is dropped once its `merit` is this far behind. Above the second `benefit`, it needs
# no rivals.
_BEHIND, _CONVINCING = 1.0, 2.0
# The weights in a `merit`: of the match with the cepstra, and of the cartoon's evidence.
_FOR_MATCH, _FOR_EVIDENCE, _AGAINST_TURNING = 4.0, 3.0, 0.1
# Spans in pixels: at which a path enters, kernels are compared, and their turn by 180° is decided.
_ENTERING, _COMPARED, _TURNED = 18, 12, 24
# Finer levels add little to a kernel of these spans: for the network, the cartoon, and the check.
_MOST_FOR_NETWORK, _MOST_FOR_CARTOON, _MOST_FOR_CHECK = 60, 160, 36
# Kernels lead to the same result if their `shapes.similarity` is above this.
_ALIKE = 0.9


@dataclass(frozen=True)
class Candidate:
    """A `kernel` for the picture that is `STEP`**`level` times smaller.

    `match` is that with the cepstra. The rest is the network's judgement, as in its `Step`.
    """

    kernel: Tensor
    level: int
    match: float
    distance: float
    unblurred: float
    linear: float

    def at(self, level: int) -> Tensor:
        factor = STEP ** (self.level - level)
        return self.kernel if level == self.level else shapes.zoomed(self.kernel, factor)

    @property
    def benefit(self) -> float:
        return self.unblurred - self.distance

    @property
    def merit(self) -> float:
        """The cepstra span all levels, so their match tells a whole path from a part of it."""
        return self.benefit + _FOR_MATCH * self.match


def level_for(photo: Photograph, kernel: Tensor, span: int) -> int:
    """That at which a kernel of full size has about this span, if the picture is large enough."""
    return max(0, min(round(math.log(shapes.span(kernel) / span, STEP)), photo.coarsest))


class Search:
    """For a kernel whose radius at full size is at most `largest`.

    Attributes:
        best: The candidate that won.
        is_linear: Whether it seems to have blurred light, and not stored values.
        over_turned: How much more evidence it has than its turn by 180°.
        rivals: Its refinements at full size: by the network; by a cartoon, which is more exact but
            fails on lights and fine texture; and the same, widened, as a cartoon draws trails thin.
        evidence, matches: What the data say of each rival.
    """

    def __init__(self, photo: Photograph, cepstra: paths.Cepstra, largest: int) -> None:
        self._photo, self._match = photo, partial(paths.match, cepstra)
        finalists = _distinct(self._candidates(paths.fitted_path(cepstra), largest))
        finalists += [replace(each, kernel=each.kernel.flip(0, 1)) for each in finalists]
        level = level_for(photo, finalists[0].at(0), _TURNED)
        patches, kernels = photo.patches(STEP**level, 160, 2), [c.at(level) for c in finalists]
        stored, linear = (cartoon.evidence(patches, b, kernels).cpu() for b in (False, True))
        means, count = (stored + linear) / 2, len(finalists) // 2
        merits = torch.tensor([each.merit for each in finalists]) + _FOR_EVIDENCE * means
        at = int((merits - _AGAINST_TURNING * (torch.arange(2 * count) >= count)).argmax())
        self.best, self.over_turned = finalists[at], float(means[at] - means[at - count])
        self.is_linear = 20 * float(linear[at] - stored[at]) + self.best.linear > 1
        self.rivals = [shapes.pruned(kernel, 0, largest) for kernel in self._refined()]
        level = min(self.best.level, level_for(photo, self.rivals[0], _MOST_FOR_CHECK))
        small = [shapes.zoomed(kernel, STEP**-level) for kernel in self.rivals]
        patches = photo.patches(STEP**level, 200, 2)
        self.evidence = cartoon.evidence(patches, self.is_linear, small).tolist()
        self.matches = [self._match(kernel, 1) for kernel in self.rivals]

    def _candidates(self, path: Tensor, largest: int) -> list[Candidate]:
        first = min(self._photo.first_level, max(0, math.floor(math.log(largest / 3, STEP))))
        entry = level_for(self._photo, path := shapes.pruned(path, 0, largest), _ENTERING)
        found, beam = list[Candidate](), list[Candidate]()
        for level in range(max(first, entry), -1, -1):
            found += [each for each in beam if _outgrows(each)]
            beam = [each for each in beam if not _outgrows(each)]
            starts = [each.at(level) for each in beam]
            # The cepstrum cannot tell a path from its turn by 180°, and the network hardly can.
            if level == entry:
                starts += [small := shapes.zoomed(path, STEP**-level), small.flip(0, 1)]
            elif len(beam) == 1 and beam[0].benefit < _CONVINCING:
                starts += [starts[0].flip(0, 1)] * (shapes.span(starts[0]) > _COMPARED)
            if level == first or not (starts or any(each.benefit > _CONVINCING for each in found)):
                starts.append(gaussian(1.0, 5).float())
            if starts:
                steps = _FIRST_STEPS if level >= first else _STEPS
                beam = _distinct(self._improved(starts, level, _PATCHES, steps))
                beam = [each for each in beam if each.merit > beam[0].merit - _BEHIND]
        return found + beam

    def _improved(
        self, starts: list[Tensor], level: int, count: int, steps: int, radius: int = RADIUS
    ) -> list[Candidate]:
        patches = self._photo.patches(STEP**level, 8 * radius, count)
        found = improved(patches.expand(len(starts), *patches.shape), starts, steps, radius)
        return [Candidate(k, level, self._match(k, STEP**level), *judged) for k, judged in found]

    def _refined(self) -> tuple[Tensor, Tensor, Tensor]:
        best = self.best
        while best.level and (span := shapes.span(best.at(best.level - 1))) <= _MOST_FOR_NETWORK:
            level, radius = best.level - 1, max(RADIUS, 8 * math.ceil((span + 4) / 16))
            [best] = self._improved([best.at(level)], level, 6 * RADIUS // radius, _STEPS, radius)
        level = max(0, math.ceil(math.log(shapes.span(best.at(0)) / _MOST_FOR_CARTOON, STEP)))
        start = best.at(level := min(level, best.level))
        patches = self._photo.patches(STEP**level, max(220, 7 * shapes.radius(start) // 2), 4)
        exact = replace(best, kernel=cartoon.refined(patches, self.is_linear, start), level=level)
        return best.at(0), exact.at(0), replace(exact, kernel=shapes.widened(exact.kernel)).at(0)


def _outgrows(candidate: Candidate) -> bool:
    return STEP * shapes.span(candidate.kernel) > 2 * RADIUS


def _distinct(found: list[Candidate]) -> list[Candidate]:
    """The best, and the best that is not like it."""
    best, *others = sorted(found, key=lambda each: -each.merit)
    level = best.level + max(0, round(math.log(shapes.span(best.kernel) / _COMPARED, STEP)))
    unlike = [c for c in others if shapes.similarity(c.at(level), best.at(level)) < _ALIKE]
    return [best, *unlike[:1]]
