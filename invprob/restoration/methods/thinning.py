"""Choosing the prior's weight with no truth, by holding back some of the photons."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from invprob.restoration.methods.poisson import Exposure, PoissonFit

# The photons are dealt into so many parts. Each fold of the cross-validation holds one back.
_PARTS = 5
_KEPT = 1 - 1 / _PARTS
# On a small image one fold is noisy, so more are used, up to this many values in all.
_FOLD_VALUES = 700_000
# β starts at this many over the photons of a typical lit sample, and moves by `_FACTOR`.
_START, _FACTOR = 10.0, 3.0
# Even with no noise it starts high enough to smooth what the PSF does not pass at all.
_LOWEST_START, _HIGHEST_START = 2e-3, 0.5
_LEAST_BETA, _FEWEST_STEPS_DOWN, _MOST_STEPS_UP = 1e-5, 6, 6
# The error is noisy, so β falls until it has risen by this share over the root of the sample size.
_TOLERANCE = 0.07
_FIRST_ITERATIONS, _LATER_ITERATIONS = 16, 11
# An error counts as nearly the least if it exceeds that by under this share of the errors' range.
_NEAR_BEST = 0.008
# The chosen β lies at least so many steps above the one with the least error.
_LEAST_STEPS_ABOVE_BEST = 0.25
# An error that is still falling within so many steps of the last has no minimum.
_LAST_STEPS = 4
# Up to this width of the PSF in samples, the data can tell a point from a small blob.
_NARROW_PSF = 4.2
# The loading of the back-projection with which errors are weighed.
_LOADING = 0.1


class _Folds:
    """Several ways to split each item's photons, and how well the kept ones predict the rest."""

    def __init__(self, kept: Exposure, held_back: Tensor) -> None:
        self._A, self._held_back, self.fit = kept.A, held_back, PoissonFit(kept)
        # Bright parts matter most, but one bright star must not decide for the whole field.
        variance = kept.A.framed(self.fit.start).square() + kept.floor + kept.knee / 2
        self._weights = kept.covariance.keep_known(variance**-0.25)
        self._inverse = kept.A.inverse(1.0, held_back.new_tensor(_LOADING))

    def errors(self, u: Tensor) -> Tensor:
        """rᵀ(AAᵀ + εI)⁻¹r, which is nearer to the error in x than ‖r‖² is."""
        r = (self._A(self.fit.image(u)) - self._held_back) * self._weights
        return (r * self._inverse(r)).flatten(1).cpu().sum(1, dtype=torch.float64)


def choose_betas(exposure: Exposure, tick: Callable[[], None]) -> list[tuple[float, Tensor]]:
    """For each item, the β that best predicts held-back photons, and a u near its solution.

    Dealing each photon at random into one of several parts gives independent exposures of the same
    scene (Poisson thinning). β moves in steps, each from the last result, while that helps. The
    folds of all the items that are still moving make one batch.
    """
    items, count = (
        range(len(exposure.y)),
        min(max(_FOLD_VALUES // math.prod(exposure.A.in_shape), 1), _PARTS),
    )
    rows = torch.arange(len(items) * count).view(-1, count)
    whole = exposure.for_items(rows.flatten() // count)
    singles = (exposure.for_items(torch.tensor([item])) for item in items)
    held_back = torch.cat([part for single in singles for part in _held_back(single, count)])
    kept = replace(whole, y=whole.y - held_back, floor=_KEPT * whole.floor, knee=_KEPT * whole.knee)

    @functools.lru_cache(maxsize=1)
    def folds_of(*moving: int) -> _Folds:
        chosen = rows[list(moving)].flatten()
        return _Folds(kept.for_items(chosen), (_PARTS - 1) * held_back[chosen])

    fit = folds_of(*items).fit
    firsts = (
        (_START / fit.brightness).maximum(_LOWEST_START * fit.curvature).clamp_max(_HIGHEST_START)
    )
    starts = zip(firsts.flatten()[::count].tolist(), fit.start.split(count), strict=True)
    searches = [_Search(first, u, count * exposure.y[0].numel()) for first, u in starts]
    iterations = _FIRST_ITERATIONS
    while moves := {item: move for item in items if (move := searches[item].next_move())}:
        folds, betas = (
            folds_of(*moves),
            [searches[item].beta(step) for item, (step, _) in moves.items()],
        )
        u = folds.fit.solve(
            np.repeat(betas, count), torch.cat([start for _, start in moves.values()]), iterations
        )
        errors = folds.errors(u).view(-1, count).sum(1).tolist()
        for (item, (step, _)), own, error in zip(
            moves.items(), u.split(count), errors, strict=True
        ):
            searches[item].record(step, own, error)
        iterations = _LATER_ITERATIONS
        tick()
    return [search.result(exposure.A.width) for search in searches]


class _Search:
    """One item's way over β = first·3^step: down while that helps, and else up."""

    def __init__(self, first: float, start: Tensor, samples: int) -> None:
        self._first, self._tolerance = first, 1 + _TOLERANCE / math.sqrt(samples)
        self._last = min(-_FEWEST_STEPS_DOWN, round(math.log(_LEAST_BETA / first, _FACTOR)))
        self._lowest = self._highest = start
        self._errors, self._means = dict[int, float](), dict[int, Tensor]()

    def beta(self, step: float) -> float:
        return float(self._first * _FACTOR**step)

    def next_move(self) -> tuple[int, Tensor] | None:
        """The step to try and the u to start from; None once the best has worse ones beside it."""
        if not (errors := self._errors):
            return 0, self._lowest
        low, high, best = min(errors), max(errors), min(errors, key=errors.__getitem__)
        if high == 0 and low > self._last and errors[low] <= self._tolerance * errors[best]:
            return low - 1, self._lowest
        return (high + 1, self._highest) if best == high < _MOST_STEPS_UP else None

    def record(self, step: int, u: Tensor, error: float) -> None:
        self._errors[step], self._means[step] = error, u.square().mean(0, keepdim=True)
        self._lowest, self._highest = (
            u if step <= 0 else self._lowest,
            u if step >= 0 else self._highest,
        )

    def result(self, width: float) -> tuple[float, Tensor]:
        chosen = _settled(
            self._errors, min(self._errors, key=self._errors.__getitem__), self._last, width
        )
        return self.beta(chosen), (self._means[min(round(chosen), max(self._means))] / _KEPT).sqrt()


def _held_back(exposure: Exposure, count: int) -> Iterator[Tensor]:
    """One item's photons in each of `count` parts. Every call deals the same way."""
    photons, rng = exposure.y, torch.Generator().manual_seed(0x51F0_A7C3)
    counts = (photons.cpu().double() + exposure.floor.cpu()).clamp_min(0)
    # Counts that went through a gain are not whole. Rounding at random keeps their variance.
    undealt = whole = (counts + torch.rand(counts.shape, generator=rng, dtype=counts.dtype)).floor()
    for part in range(count):
        dealt = torch.binomial(undealt, torch.full_like(whole, 1 / (_PARTS - part)), generator=rng)
        undealt = undealt - dealt
        deviation = (dealt - whole / _PARTS).to(photons.dtype).to(photons.device)
        yield photons / _PARTS + exposure.covariance.keep_known(deviation)


def _settled(errors: dict[int, float], best: int, last: int, width: float) -> float:
    """The step to use, between those that were tried. `last` is the lowest that may be.

    The data cannot show the noise that a weak prior lets into detail finer than the PSF. So this
    leans from the least error towards the strongest prior that does nearly as well, and the
    further the wider the PSF is.
    """
    excess = {step: error - errors[best] for step, error in errors.items()}
    allowed = _NEAR_BEST * min(max(width / _NARROW_PSF, 1), 2) ** 3 * max(excess.values())
    good = max(step for step in excess if excess[step] <= allowed)
    if width < 1.2 * _NARROW_PSF and good <= last + _LAST_STEPS and last in excess:
        # The error stayed low: positivity alone keeps the noise out, as among point sources.
        return min(best, last + 1)
    if good + 1 not in excess:
        return good
    low, high = math.sqrt(excess[good]), math.sqrt(excess[good + 1])
    nearly = good + (math.sqrt(allowed) - low) / (high - low)
    if best - 1 not in excess:
        return nearly
    below, above = excess[best - 1], excess[best + 1]
    vertex = best + (below - above) / (2 * (below + above) or 1)
    return max(nearly, vertex + _LEAST_STEPS_ABOVE_BEST)
