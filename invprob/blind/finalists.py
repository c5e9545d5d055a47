"""Kernels from three sources, and what speaks for each: the search, the cepstrum, light trails."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from invprob.blind import paths, shapes
from invprob.blind.alternation import MIDDLE, refine
from invprob.blind.canvas import View
from invprob.blind.evidence import gains
from invprob.blind.search import STEP
from invprob.blind.streaks import repeated_streak
from invprob.blind.views import CAMERA_GAMMA, Photograph

# A kernel is judged at the scale at which it has about this spread, on about this many pixels.
_SPREAD, _AREA = 4.5, 220**2
# Paths and trails are sought in copies of the picture whose sides lie between these.
_LEAST_SIDE, _MOST_SIDE = 110, 1200
_MOST_PATHS = 3
_SETTLING = replace(MIDDLE, rounds=7)
# A kernel that loses this much of its match as it is refined gets a second try, at a finer scale.
_DECAY = 0.1
# Kernels whose `shapes.similarity` is above this lead to the same result.
_ALIKE = 0.88


@dataclass(frozen=True)
class Finalist:
    """A kernel at the reduction `STEP`**`level`, the light that suits it, and its features."""

    kernel: Tensor
    level: int
    photo: Photograph
    features: dict[str, float]


class Contest:
    """Describes kernels of one picture by features that can be compared across scales."""

    def __init__(self, y: Tensor, known: Tensor) -> None:
        self.stored, self.linear = Photograph(y, known, 1.0), Photograph(y, known, CAMERA_GAMMA)
        self.levelled = self.stored.levelled(drops_clipped=False)
        coarsest = min(self.stored.side / _LEAST_SIDE, self.stored.largest_reduction / 4)
        self._last_level = max(0, math.floor(math.log(coarsest, STEP)))
        finest = max(0, math.ceil(math.log(self.stored.side / _MOST_SIDE, STEP)))
        levels = range(min(finest, self._last_level), self._last_level + 1)
        self.cepstra = {
            STEP**level: paths.cepstrum(self.levelled.view(STEP**level, paths.REACH, 2 * _AREA))
            for level in levels
        }

    def finalists(self, searched: Tensor, is_round: bool, largest: int) -> list[Finalist]:
        """The first stands for `searched`, which is at full size. No radius is above `largest`."""
        found, tried = [self._finalist(searched, largest, is_round)], [searched]
        found[0].features["is searched"] = 1.0
        starts = [(streak, False) for streak in self._streaks()[:1]]
        starts += [(path, True) for path in paths.fitted_paths(self.cepstra)[:_MOST_PATHS]]
        for start, may_be_turned in starts:
            if shapes.spread(start) > largest / 2:
                continue
            kernel = self._turned_to_fit(start) if may_be_turned else start
            if not any(self._are_alike(kernel, other) for other in tried):
                found.append(self._finalist(kernel, largest))
                tried.append(kernel)
        return found

    def _finalist(self, whole: Tensor, largest: int, is_round: bool = False) -> Finalist:
        level, of_start = self._reduced(whole)[0], paths.match(whole, self.cepstra)
        tries = [self._settled(whole, level, largest, is_round)]
        # Fine texture has no edges in a small copy, where even the right kernel then decays.
        if level and tries[0][0] < of_start - _DECAY:
            tries.append(self._settled(whole, max(level - 2, 0), largest, is_round))
        match, level, start, kernel = max(tries, key=lambda each: each[0])
        pair = [kernel, kernel.flip(0, 1)]
        in_stored, turned = gains(self._view(self.stored, level), pair)
        [in_linear] = gains(self._view(self.linear, level), [kernel])
        gain = max(in_stored, in_linear)
        features = {
            "gain": min(max(gain, 0), 0.5),
            # Clipped lights make even the right kernel lose, but less than its turned copy.
            "loss": math.sqrt(max(-gain, 0)),
            "lead over turned": math.tanh(3 * (in_stored - turned)),
            "match": match,
            "match of start": of_start,
            "steadiness": shapes.similarity(kernel, start),
            "is searched": 0.0,
            "core": shapes.core(kernel),
            "fill": math.log(shapes.area(kernel) / (1 + shapes.spread(kernel))),
            "pieces": shapes.detached_share(kernel),
        }
        photo = self.linear if in_linear > in_stored else self.levelled
        return Finalist(kernel, level, photo, features)

    def _settled(
        self, whole: Tensor, level: int, largest: int, is_round: bool
    ) -> tuple[float, int, Tensor, Tensor]:
        """The match after refining at `level`, that level, and the kernel before and after."""
        start = shapes.pruned(shapes.zoomed(whole, STEP**-level), 0.03, 0)
        limit = min(shapes.radius(start) + 2, math.ceil(largest / STEP**level))
        kernel = refine(self._view(self.levelled, level), start, limit, _SETTLING, is_round)
        return paths.match(shapes.zoomed(kernel, STEP**level), self.cepstra), level, start, kernel

    def _reduced(self, whole: Tensor) -> tuple[int, Tensor]:
        level = round(math.log(max(shapes.spread(whole) / _SPREAD, 1), STEP))
        level = min(level, self._last_level)
        return level, shapes.pruned(shapes.zoomed(whole, STEP**-level), 0.03, 0)

    def _turned_to_fit(self, whole: Tensor) -> Tensor:
        level, kernel = self._reduced(whole)
        upright, turned = gains(self._view(self.stored, level), [kernel, kernel.flip(0, 1)])
        return whole.flip(0, 1) if turned > upright else whole

    def _are_alike(self, whole: Tensor, other: Tensor) -> bool:
        level, kernel = self._reduced(whole)
        return shapes.similarity(kernel, shapes.zoomed(other, STEP**-level)) > _ALIKE

    def _streaks(self) -> list[Tensor]:
        """The trails that show at any scale, at full size. The first fits the cepstrum best."""
        found = [
            shapes.zoomed(streak, reduction)
            for reduction in self.cepstra
            if (streak := repeated_streak(self.linear.reduced(reduction)[0, 0])) is not None
        ]
        return sorted(found, key=lambda streak: -paths.match(streak, self.cepstra))

    def _view(self, photo: Photograph, level: int) -> View:
        return photo.view(STEP**level, 2 * paths.REACH, _AREA)
