"""Choosing the prior's weight with no truth, by holding back some of the photons."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from invprob.operators.framed import FramedBlur
from invprob.restoration.methods.poisson_fit import Exposure, PoissonFit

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
USUAL_TRIALS = 8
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


class _Fold:
    """One way to split the photons, and how well the kept ones predict the rest."""

    def __init__(self, A: FramedBlur, kept: Exposure, held_back: Tensor) -> None:
        self._A, self._kept, self._held_back = A, kept, held_back
        self.fit = PoissonFit(A, kept)
        # Bright parts matter most, but one bright star must not decide for the whole field.
        variance = A.framed(self.fit.start).square() + kept.floor + kept.knee / 2
        self._weights = variance**-0.25 * (1 if kept.known is None else kept.known)
        self._inverse = A.inverse(1.0, held_back.new_tensor(_LOADING))

    def error(self, u: Tensor) -> float:
        """rᵀ(AAᵀ + εI)⁻¹r, which is nearer to the error in x than ‖r‖² is."""
        r = (self._A(self.fit.image(u)) - self._held_back) * self._weights
        return float((r * self._inverse(r)).cpu().double().sum())


def choose_beta(
    A: FramedBlur, exposure: Exposure, tick: Callable[[], None]
) -> tuple[float, Tensor]:
    """The β that best predicts held-back photons, and a u near its solution.

    Dealing each photon at random into one of several parts gives independent exposures of the same
    scene (Poisson thinning). β moves in steps, each from the last result, while that helps.
    """
    count = min(max(_FOLD_VALUES // math.prod(A.in_shape), 1), _PARTS)
    folds = [_Fold(A, *split) for split in _splits(exposure, count)]
    fit = folds[0].fit
    first = min(max(_START / fit.brightness, _LOWEST_START * fit.curvature), _HIGHEST_START)
    errors: dict[int, float] = {}
    means: dict[int, Tensor] = {}

    def attempt(step: int, starts: list[Tensor], iterations: int) -> list[Tensor]:
        beta, pairs = first * _FACTOR**step, zip(folds, starts, strict=True)
        results = [fold.fit.solve(beta, start, iterations) for fold, start in pairs]
        errors[step] = sum(map(_Fold.error, folds, results))
        means[step] = torch.stack(results).square().mean(0)
        tick()
        return results

    best = step = 0
    results = latest = attempt(0, [fold.fit.start for fold in folds], _FIRST_ITERATIONS)
    last = min(-_FEWEST_STEPS_DOWN, round(math.log(_LEAST_BETA / first, _FACTOR)))
    tolerance = 1 + _TOLERANCE / math.sqrt(count * exposure.photons.numel())
    while step > last and errors[step] <= tolerance * errors[best]:
        step -= 1
        latest = attempt(step, latest, _LATER_ITERATIONS)
        best = min(best, step, key=errors.__getitem__)
    while 0 <= best < _MOST_STEPS_UP and best + 1 not in errors:
        latest = attempt(best + 1, results, _LATER_ITERATIONS)
        if errors[best + 1] < errors[best]:
            best, results = best + 1, latest
    chosen = _settled(errors, best, last, A.width)
    return first * _FACTOR**chosen, (means[min(round(chosen), max(means))] / _KEPT).sqrt()


def _splits(exposure: Exposure, count: int) -> Iterator[tuple[Exposure, Tensor]]:
    """The kept photons, and the rest scaled to the same mean. Every call deals the same way."""
    photons, rng = exposure.photons, torch.Generator().manual_seed(0x51F0_A7C3)
    counts = (photons.cpu().double() + exposure.floor).clamp_min(0)
    # Counts that went through a gain are not whole. Rounding at random keeps their variance.
    whole = (counts + torch.rand(counts.shape, generator=rng, dtype=counts.dtype)).floor()
    undealt, floor, knee = whole, _KEPT * exposure.floor, _KEPT * exposure.knee
    for part in range(count):
        dealt = torch.binomial(undealt, torch.full_like(whole, 1 / (_PARTS - part)), generator=rng)
        undealt = undealt - dealt
        deviation = (dealt - whole / _PARTS).to(photons.dtype).to(photons.device)
        held_back = photons / _PARTS + (
            deviation if exposure.known is None else deviation * exposure.known
        )
        kept = replace(exposure, photons=photons - held_back, floor=floor, knee=knee)
        yield kept, held_back * (_PARTS - 1)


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
