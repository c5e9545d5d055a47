"""Coarse to fine, from several starts, because the kernel's size is unknown.

A blur is found only from a scale at which it spans a few pixels. So a new candidate starts at each
scale until one has grown into a clear shape, and the candidates compete on their evidence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from invprob.blind import shapes
from invprob.blind.alternation import COARSE, MIDDLE, refine
from invprob.blind.evidence import gains
from invprob.blind.views import Photograph
from invprob.operators.kernels import gaussian

STEP = math.sqrt(2)

# Sides of the reduced picture: where the search starts, up to where it tries everything, from where
# a scale is costly, and from where nothing new is started.
_FIRST_SIDE, _SMALL_SIDE, _LARGE_SIDE, _LAST_START = 36, 70, 150, 1200
# A new candidate's radius is held to this, and grows with the scale until it is judged.
_FIRST_LIMIT, _AGE_WHEN_JUDGED = 2.7, 3
# Spreads in pixels: below the first a kernel may be a mere blob, and above the second it is not.
_BLOB, _CLEAR_SHAPE = 2.5, 3.5
# A lone candidate of this spread only gains detail at finer scales.
_DECIDED = 5.0
# Finer scales add little to a kernel of this radius, or to one whose slopes are mostly noise.
_MAX_RADIUS, _MAX_NOISE = 55, 0.5
# Head starts in the competition. A blob always gains a little, by undoing the reduction's softness.
_FOR_SHAPE, _FOR_ROUNDNESS = 0.04, 0.02
# Kernels whose `shapes.similarity` is above these are alike, and as good as the same.
_ALIKE, _TWINS = 0.92, 0.95


@dataclass
class Candidate:
    """A kernel at the present scale, and the version of the photograph that it is fitted to."""

    kernel: Tensor
    photo: Photograph
    limit: float = _FIRST_LIMIT
    age: int = 0
    is_round: bool = False
    score: float = 0.0

    @property
    def spread(self) -> float:
        return shapes.spread(self.kernel)


def working_area(reach: int, side: int) -> int:
    """The area of `side`², or more if a kernel of radius `reach` needs it."""
    return max(side, 7 * reach) ** 2


class Search:
    """Finds a kernel of a radius up to `largest`, in `linear` light or in the `stored` values."""

    def __init__(self, linear: Photograph, stored: Photograph, largest: int) -> None:
        self._linear, self._stored, self._largest = linear, stored, largest
        self._young: list[Candidate] = []
        self._judged: list[Candidate] = []
        self._reduction = 1.0

    def run(self) -> tuple[Candidate, float]:
        """The best candidate, and the reduction at which it holds."""
        first = min(self._stored.side / _FIRST_SIDE, self._stored.largest_reduction, self._largest)
        for level in range(max(0, round(math.log(first, STEP))), -1, -1):
            self._reduction = STEP**level
            self._start(level)
            for candidate in self._judged + self._young:
                self._improve(candidate)
            self._drop_twins()
            is_last = level == 0 or self._is_decided()
            age = 0 if is_last else _AGE_WHEN_JUDGED
            self._judged += [c for c in self._young if c.age >= age]
            self._young = [c for c in self._young if c.age < age]
            if self._judged:
                self._add_round_rival()
                self._compete()
            if is_last:
                break
            for candidate in self._judged + self._young:
                candidate.kernel = shapes.zoomed(candidate.kernel, STEP)
                candidate.limit *= STEP
                candidate.age += 1
        return self._judged[0], self._reduction

    def enlarged(self, candidate: Candidate, level: int) -> tuple[Candidate, float]:
        """`candidate`, from the reduction `STEP`**`level` on to the finest that is of use."""
        limit = shapes.radius(candidate.kernel) + 2
        candidate = replace(candidate, limit=limit, age=_AGE_WHEN_JUDGED + 1)
        self._judged = [candidate]
        while True:
            self._reduction = STEP**level
            self._improve(candidate)
            if level == 0 or self._has_enough_detail():
                return candidate, self._reduction
            candidate.kernel = shapes.zoomed(candidate.kernel, STEP)
            candidate.limit *= STEP
            level -= 1

    @property
    def _side(self) -> float:
        return self._stored.side / self._reduction

    def _start(self, level: int) -> None:
        photos = [self._linear, self._stored]
        if self._judged or self._young:
            is_settled = any(c.spread > _BLOB and c.score > 0.04 for c in self._judged[:1])
            if is_settled or level < 2 or self._side > _LAST_START:
                return
            if self._side > _SMALL_SIDE:
                del photos[level % 2]
        self._young += [Candidate(gaussian(1.0, 5).float(), photo) for photo in photos]

    def _improve(self, candidate: Candidate) -> None:
        reach, limit = shapes.radius(candidate.kernel), candidate.limit
        area, schedule = 160**2, COARSE
        if candidate.age > _AGE_WHEN_JUDGED:
            area, limit = working_area(reach, 340), min(1.2 * limit, 1.15 * reach + 3)
            schedule = MIDDLE if self._side > _LARGE_SIDE else COARSE
        view = candidate.photo.view(self._reduction, reach, area)
        limit = math.ceil(min(limit, self._largest / self._reduction))
        candidate.kernel = refine(view, candidate.kernel, limit, schedule, candidate.is_round)

    def _drop_twins(self) -> None:
        """A young candidate that has become the same as an older one would only repeat its work."""
        older = list(self._judged)
        for candidate in self._young:
            rivals = [c for c in older if c.photo is candidate.photo]
            if not _has_like(candidate.kernel, rivals, _TWINS):
                older.append(candidate)
        self._young = older[len(self._judged) :]

    def _is_decided(self) -> bool:
        if len(self._judged) == 1 and not self._young and self._judged[0].spread > _DECIDED:
            return True
        return bool(self._judged) and self._has_enough_detail()

    def _has_enough_detail(self) -> bool:
        reach = shapes.radius(self._judged[0].kernel)
        view = self._judged[0].photo.view(self._reduction, reach, working_area(reach, 340))
        return reach > _MAX_RADIUS or (reach > 15 and view.noise > _MAX_NOISE)

    def _add_round_rival(self) -> None:
        """A round version of the leader, for defocus."""
        leader = self._judged[0]
        if leader.spread > 1.5 and not any(c.is_round for c in self._judged):
            disc = shapes.rounded(leader.kernel)
            if shapes.similarity(disc, leader.kernel) > 0.85:
                rival = replace(leader, kernel=disc, age=_AGE_WHEN_JUDGED + 1, is_round=True)
                self._improve(rival)
                self._judged.append(rival)

    def _compete(self) -> None:
        """Keep the leader, and one other candidate that could still overtake it."""
        if len(self._judged) > 1:
            self._score()
        leader, *others = sorted(self._judged, key=lambda c: -c.score)
        rivals = []
        if leader.spread < _BLOB:
            least = max(2, 1.5 * leader.spread)
            rivals += [c for c in others if c.spread > least and c.score > leader.score - 0.15]
        if self._side < _LARGE_SIDE:
            rivals += [c for c in others if not _has_like(c.kernel, [leader])]
        self._judged = [leader, *rivals[:1]]
        if leader.spread > _BLOB:
            self._young = [c for c in self._young if not _has_like(c.kernel, [leader])]
        if leader.spread > _CLEAR_SHAPE and leader.score > 0.08 and self._side > 110:
            self._young = []

    def _score(self) -> None:
        """Each candidate is scored in both kinds of light, and goes on in the one that suits it."""
        kernels = [c.kernel for c in self._judged]
        reach = max(map(shapes.radius, kernels))
        photos = [self._linear, self._stored]
        if self._side > _LARGE_SIDE:
            photos = [photo for photo in photos if any(c.photo is photo for c in self._judged)]
        area = working_area(reach, 240)
        table = [gains(photo.view(self._reduction, reach, area), kernels) for photo in photos]
        for candidate, *scores in zip(self._judged, *table, strict=True):
            shape = min(max(shapes.extent(candidate.kernel) - 1.3, 0) / 1.5, 1)
            candidate.score = max(scores) + _FOR_SHAPE * shape
            candidate.score += _FOR_ROUNDNESS * candidate.is_round
            candidate.photo = photos[scores.index(max(scores))]


def _has_like(kernel: Tensor, candidates: Sequence[Candidate], least: float = _ALIKE) -> bool:
    return any(shapes.similarity(kernel, c.kernel) > least for c in candidates)
