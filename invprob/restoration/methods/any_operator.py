"""Choosing β and ε for any operator, from a pilot restoration and a regression on what it finds.

A convex prior is solved by FISTA on `WeightedSquares`. A denoiser starts from the result of that.
"""

import math
from dataclasses import replace

from invprob.operators.radon import Radon
from invprob.operators.radon.filters import seen_share
from invprob.priors.tikhonov import Tikhonov
from invprob.priors.tv import TV, WEIGHT
from invprob.restoration.methods.learned import NetworkSettings
from invprob.restoration.methods.pilot import Pilot, iterations_for, run_pilots
from invprob.restoration.methods.splitting import doubts_about_beta, family_of
from invprob.restoration.methods.weighting import Weighting, ramp_loading, weighting_of
from invprob.restoration.model import Observation
from invprob.restoration.options import Options
from invprob.restoration.problem import Settings
from invprob.restoration.steps import (
    Batch,
    Outcome,
    Outcomes,
    operator_of,
    solved,
    stacked,
)
from invprob.sensor.model import Noise

# The logarithm of TV's threshold over the grain is linear in `threshold_features`, with these
# weights. `benchmarks/fit_scans.py` fits them.
THRESHOLD_WEIGHTS = (-1.12, 0.4, -0.38, -0.53)
# As shares of the image's deviation: the threshold that a run starts from at least, since only a
# large one fills A's null space quickly; and the least that it ends at.
_FIRST_THRESHOLD, _LEAST_THRESHOLD = 0.1, 1e-4
# The threshold falls during this share of the run.
_FALLING = 0.8
# A run is at least so many times `iterations_for`, and has at least so many for each fall by e.
_RUN, _FOR_EACH_FALL, _MOST_ITERATIONS = 1.25, 16, 200
# Only the prior fills a missing wedge of directions, and the more slowly the weaker it is. A run
# grows with the share that is missing, between these two, by up to so many times.
_NO_WEDGE, _WIDE_WEDGE, _FOR_A_WEDGE = 0.02, 0.15, 3
# A caller's small ε needs real Gram solves, and ADMM. With a longer step, a few of CG's fall short.
_ADMM_STEP, _ADMM_ITERATIONS = 3.0, 120
# With no ramp, ε is this many times ‖A‖², at which back-projection is nearly least squares.
_LARGE_EPS = 30
# A denoiser's last σ over the geometric mean of TV's threshold and the image's deviation; and its
# least last and first σ over that deviation. The first, and the next two constants, are from a
# grid on the cases of `benchmarks/simulated_scans.py`.
_LEVEL, _LEAST_LEVEL, _FIRST_LEVEL = 0.55, 0.015, 0.4
# ε·σ² over the noise's variance.
_LOADING = 0.6
# ADMM's multiplier puts back what the denoiser removed, so least squares needs more of σ².
_FOR_ADMM = 2.0


def threshold_features(pilot: Pilot, weighting: Weighting, noise: float) -> list[float]:
    """1, and the logarithms of: the grain beside the image's slope; how much less of its fine
    detail A measures than of the rest; and how fine the image is."""
    rate, grain = weighting.measured_rate, noise * weighting.noise_gain
    ratios = grain / rate / pilot.slope, weighting.detail_rate / rate, pilot.slope / pilot.deviation
    return [1.0, *(math.log(max(ratio, 1e-9)) for ratio in ratios)]


def _threshold(pilot: Pilot, weighting: Weighting, noise: float) -> float:
    """How far one step of TV moves a pixel, in the image's units."""
    pairs = zip(THRESHOLD_WEIGHTS, threshold_features(pilot, weighting, noise), strict=True)
    fitted = noise * weighting.noise_gain * math.exp(sum(w * feature for w, feature in pairs))
    return max(fitted, _LEAST_THRESHOLD * weighting.measured_rate * pilot.deviation)


def weighting_for(item: Observation, eps: float | None = None, is_plain: bool = False) -> Weighting:
    """With the ramp at this ε for a CT scan, unless `is_plain`. Items share it."""
    A = operator_of([item])
    ramp = None if is_plain or not (loading := ramp_loading(A)) else eps or loading
    return item.degradation.derived((item.y.shape[1], ramp), lambda: weighting_of(A, item.y, ramp))


def tune(batch: Batch) -> Outcomes:
    """With the noise, the start and the settings that follow from each item's pilot."""
    y, weighting = stacked(batch)[0], weighting_for(batch[0])
    found, pilots = list[Outcome](), run_pilots(weighting, y)
    for item, pilot, has_data in zip(batch, pilots, y.flatten(1).any(1).tolist(), strict=True):
        item = replace(item, y=item.y * weighting.measured)
        found.append(with_pilot(item, pilot) if has_data else solved(0 * pilot.x, item))
    return found


def with_pilot(item: Observation, pilot: Pilot) -> Observation:
    options = item.options
    item = item.with_sensor(noise=Noise(pilot.noise if options.noise is None else options.noise))
    is_convex = family_of(options.prior) in ("tv", "quadratic")
    settings = (_for_convex if is_convex else _for_denoiser)(item, pilot, options)
    item = item.noting(*doubts_about_beta(options.beta, settings.beta))
    settings = settings.scaled(options.beta / settings.beta if options.beta else options.strength)
    share = (options.iterations or settings.iterations) / settings.iterations
    # A short run has no time to go up to a large β and down again.
    count, ramp = round(share * settings.iterations), round(share * settings.ramp)
    head = settings.head ** (min(share, 1) ** 2)
    settings = replace(settings, iterations=count, ramp=ramp, head=head)
    return replace(item, settings=settings, start=pilot.x).with_model(
        is_nonnegative=pilot.is_nonnegative if options.nonnegative is None else options.nonnegative
    )


def _for_convex(item: Observation, pilot: Pilot, options: Options) -> Settings:
    """The prior's σ² in one step of FISTA is `variance`·`step`."""
    loading, fidelity = ramp_loading(operator_of([item])), options.fidelity
    weighting = weighting_for(item, options.eps, is_plain=fidelity == "ls")
    if fidelity == "ls":
        eps = options.eps or weighting.lipschitz
        step = eps / weighting.lipschitz
    elif loading:
        eps, step = options.eps or loading, 1 / weighting.lipschitz
    else:
        # Beside a large ε, AAᵀ may be taken for its typical eigenvalue.
        eps = options.eps or _LARGE_EPS * weighting.lipschitz
        step = eps / weighting.lipschitz + weighting.measured_rate
    threshold = _threshold(pilot, weighting, item.sensor.noise.level)
    variance = threshold * _weight_for_a_unit_threshold(options, pilot) / step
    if fidelity == "bp" and not loading and eps < weighting.lipschitz:
        return Settings(variance, eps, _ADMM_ITERATIONS, step=_ADMM_STEP)
    head = max(_FIRST_THRESHOLD * weighting.measured_rate * pilot.deviation / threshold, 1)
    count = iterations_for(weighting)
    falling = max(count / 2, _FOR_EACH_FALL) * math.log(head)
    count = min(round(max(_RUN * count, count / 2 + falling)), _MOST_ITERATIONS)
    if isinstance(A := weighting.A, Radon):
        missing = 1 - seen_share(A.angles.detach().cpu().double().deg2rad().flatten())
        wedge = min(max(missing - _NO_WEDGE, 0) / _WIDE_WEDGE, 1)
        count += round(wedge * _FOR_A_WEDGE * min(count + 2 * falling, _MOST_ITERATIONS))
    ramp = round(_FALLING * count)
    return Settings(variance, eps, count, head, ramp, step, fidelity=fidelity, weighting=weighting)


def _weight_for_a_unit_threshold(options: Options, pilot: Pilot) -> float:
    """Tikhonov's prior is weighted to cost the pilot's image what TV would."""
    prior = options.prior
    if not isinstance(prior, Tikhonov) or not (cost := float(prior.value(pilot.x))) > 0:
        return 1 / WEIGHT
    return float(TV().value(pilot.x)) / WEIGHT / cost / 2


def _for_denoiser(item: Observation, pilot: Pilot, options: Options) -> Settings:
    weighting, noise = weighting_for(item), item.sensor.noise.level
    threshold = _threshold(pilot, weighting, noise) / weighting.measured_rate
    last = max(_LEVEL * math.sqrt(threshold * pilot.deviation), _LEAST_LEVEL * pilot.deviation)
    head = max(2, _FIRST_LEVEL * pilot.deviation / last) ** 2
    eps = options.eps or max(_LOADING * (noise / last) ** 2, weighting.least_eps)
    count = round(8 + 3 * math.log(head))
    return Settings(
        *(last**2 * (_FOR_ADMM if options.fidelity == "ls" else 1), eps, count, head, count),
        fidelity=options.fidelity,
        ahead=_for_convex(item, pilot, Options()),
        networks=(NetworkSettings(),) * (family_of(options.prior) == "learned"),
    )
