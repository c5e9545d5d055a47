"""The methods for any operator. They take β from the task's pilot, and need no search."""

import dataclasses
import math
from dataclasses import dataclass

from torch import Tensor

from invprob.operators.coils import MultiCoil
from invprob.priors.tikhonov import Tikhonov
from invprob.priors.tv import TV, WEIGHT
from invprob.restoration.methods.base import Method, Plan, Tick
from invprob.restoration.methods.convex import Convex, quick_tv
from invprob.restoration.methods.splitting import Splitting, doubts_about_beta
from invprob.restoration.observation import Observation, contrast_of, sample_of
from invprob.restoration.pilot import Pilot, best_weighting, iterations_for, ramp_loading
from invprob.restoration.requests import Request
from invprob.restoration.rules import GENERAL
from invprob.restoration.tasks.base import Setup, Task
from invprob.restoration.tasks.general import General
from invprob.restoration.weighting import WeightedSquares, Weighting, weighting_of
from invprob.sensor.model import Noise
from invprob.solvers.proximal import restarted_fista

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
# A caller's small ε needs real Gram solves, and ADMM. With a longer step, a few of CG's fall short.
_ADMM_STEP = 3.0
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


@dataclass(frozen=True)
class Piloted(Method):
    """Plans for the prior of `usual`, the method that a photograph would get."""

    usual: Splitting

    def plan(self, task: Task, seen: Observation, request: Request) -> Plan:
        assert isinstance(task, General)
        plan = self._plan(task.pilot, seen, request)
        notes = doubts_about_beta(request.beta, float(plan.beta))
        if request.beta is not None:
            plan = plan.scaled(request.beta / float(plan.beta))
        count = request.iterations or plan.iterations
        ramp = round(plan.ramp * count / plan.iterations)
        # A short run has no time to go up to a large β and down again.
        head = plan.head ** (min(count / plan.iterations, 1) ** 2)
        return dataclasses.replace(plan, iterations=count, ramp=ramp, head=head, notes=notes)

    def _plan(self, pilot: Pilot, seen: Observation, request: Request) -> Plan:
        raise NotImplementedError

    def _by_rule(self, pilot: Pilot, noise: float, request: Request) -> Plan:
        """The rule for an operator of norm ‖A‖. A caller's β has its meaning from this ε."""
        contrast, norm = contrast_of(sample_of(pilot.x)), math.sqrt(pilot.squared_norm)
        plan = self.usual.by_rule(GENERAL, request.fidelity, Noise(noise), contrast, norm)
        return self.usual.overruled(plan, None, request.eps, None)

    def search(self, plan: Plan, task: Task, seen: Observation, tick: Tick) -> Plan:
        return plan

    def solve(self, plan: Plan, setup: Setup, tick: Tick) -> Tensor:
        return self.usual.solve(plan, setup, tick)


@dataclass(frozen=True)
class PilotedConvex(Piloted):
    """FISTA on `WeightedSquares`, in which a plan's level is the prior's variance over `step`."""

    weighting: Weighting | None = None

    def _plan(self, pilot: Pilot, seen: Observation, request: Request) -> Plan:
        weighting, A, noise = pilot.weighting, pilot.weighting.A, seen.sensor.noise.level
        loading = ramp_loading(A)
        if request.fidelity == "ls":
            weighting = weighting_of(A, seen.y) if loading else weighting
            eps = request.eps or weighting.lipschitz
            step = eps / weighting.lipschitz
        elif loading:
            weighting = best_weighting(A, seen.y, request.eps) if request.eps else weighting
            eps, step = request.eps or loading, 1 / weighting.lipschitz
        else:
            # Beside a large ε, AAᵀ may be taken for its typical eigenvalue.
            eps = self._by_rule(pilot, noise, request).eps
            step = eps / weighting.lipschitz + weighting.measured_rate
        threshold = _threshold(pilot, weighting, noise)
        level = threshold * self._weight_for_a_unit_threshold(pilot) / step
        if request.eps and request.fidelity == "bp" and not loading and eps < weighting.lipschitz:
            exact = self._by_rule(pilot, noise, request)
            return dataclasses.replace(exact, level=level, head=1.0, step=_ADMM_STEP)
        head = max(_FIRST_THRESHOLD * weighting.measured_rate * pilot.deviation / threshold, 1)
        count = iterations_for(weighting)
        falling = max(count / 2, _FOR_EACH_FALL) * math.log(head)
        count = min(round(max(_RUN * count, count / 2 + falling)), _MOST_ITERATIONS)
        method = dataclasses.replace(self, weighting=weighting)
        return Plan(
            method, level, count, request.fidelity, eps, head, round(_FALLING * count), step
        )

    def _weight_for_a_unit_threshold(self, pilot: Pilot) -> float:
        """Tikhonov's prior is weighted to cost the pilot's image what TV would."""
        prior = self.usual.prior
        if not isinstance(prior, Tikhonov) or not (cost := float(prior.value(pilot.x))) > 0:
            return 1 / WEIGHT
        return float(TV().value(pilot.x)) / WEIGHT / cost / 2

    def solve(self, plan: Plan, setup: Setup, tick: Tick) -> Tensor:
        assert self.weighting is not None
        term = WeightedSquares(self.weighting, setup.seen.y)
        run = (term, self.usual.prior, lambda p: plan.level * plan.step * plan.excess(p), setup.x0)
        return restarted_fista(*run, plan.iterations, lambda k, x: tick(), setup.nonnegative)


@dataclass(frozen=True)
class PilotedDenoiser(Piloted):
    """Plug-and-play steps from the result of TV."""

    def _plan(self, pilot: Pilot, seen: Observation, request: Request) -> Plan:
        weighting, noise = pilot.weighting, seen.sensor.noise.level
        plan = self._by_rule(pilot, noise, request)
        is_scanner = ramp_loading(weighting.A) or isinstance(weighting.A, MultiCoil)
        if request.beta is not None and not is_scanner:
            return plan
        threshold = _threshold(pilot, weighting, noise) / weighting.measured_rate
        last = max(_LEVEL * math.sqrt(threshold * pilot.deviation), _LEAST_LEVEL * pilot.deviation)
        head = max(2, _FIRST_LEVEL * pilot.deviation / last) ** 2
        eps = request.eps or max(_LOADING * (noise / last) ** 2, pilot.least_eps)
        level = last**2 * (_FOR_ADMM if request.fidelity == "ls" else 1)
        count = round(8 + 3 * math.log(head))
        by_tv = PilotedConvex(Convex(quick_tv(), True, 1))._plan(pilot, seen, Request())  # noqa: SLF001
        return Plan(plan.method, level, count, plan.fidelity, eps, head, count, 1.0, by_tv.solve)
