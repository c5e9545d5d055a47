"""Photon counts: the Poisson likelihood with a smoothness prior, by L-BFGS."""

import dataclasses
import math

from torch import Tensor

from invprob.operators.framed import FramedBlur
from invprob.restoration.methods.base import Method, Plan, Tick
from invprob.restoration.methods.poisson_fit import Exposure, PoissonFit
from invprob.restoration.methods.thinning import USUAL_TRIALS, choose_beta
from invprob.restoration.observation import Observation
from invprob.restoration.requests import Request
from invprob.restoration.tasks.base import Setup, Task
from invprob.support.threads import allowed_threads, torch_threads

# The fewest iterations that are left to do when the trials have restored the whole image.
_AFTER_TRIALS = 20
# The steps of a smaller image are too short to share among threads.
_WORTH_THREADS = 2**18


class PoissonMethod(Method):
    """For a task whose setups hold a `FramedBlur`, and photons above the floor."""

    def has_short_steps(self, y: Tensor) -> bool:
        return y.numel() <= _WORTH_THREADS

    def plan(self, task: Task, seen: Observation, request: Request) -> Plan:
        return Plan(self, request.beta or 0.0, 0, trials=USUAL_TRIALS * (request.beta is None))

    def search(self, plan: Plan, task: Task, seen: Observation, tick: Tick) -> Plan:
        (window,) = task.typical_windows(seen)
        with torch_threads(1 if self.has_short_steps(seen.y) else allowed_threads()):
            trial = task.setup(seen, window)
            beta, u = choose_beta(*_problem(trial), tick)
        is_whole = trial.seen.y.shape == seen.y.shape
        return dataclasses.replace(
            plan, level=beta, first_guess=(lambda _: u) if is_whole else None
        )

    def finished(self, plan: Plan, request: Request) -> Plan:
        """The weaker the prior, the finer the detail that the iteration must reach."""
        plan = plan.scaled(request.strength)
        count = round(min(max(20 * float(plan.beta) ** -0.17, 30), 150))
        is_warm = plan.first_guess is not None and request.strength == 1 and not request.tile
        count = request.iterations or (max(count // 4, _AFTER_TRIALS) if is_warm else count)
        return dataclasses.replace(
            plan, iterations=count, first_guess=plan.first_guess if is_warm else None
        )

    def solve(self, plan: Plan, setup: Setup, tick: Tick) -> Tensor:
        fit = PoissonFit(*_problem(setup))
        u = fit.start if plan.first_guess is None else plan.first_guess(setup)
        return fit.image(fit.solve(float(plan.beta), u, plan.iterations, tick))


def _problem(setup: Setup) -> tuple[FramedBlur, Exposure]:
    assert isinstance(setup.A, FramedBlur)
    (counts,) = setup.seen.sensor.noise.counts
    floor = counts.variance(counts.floor)
    knee = max(2 * counts.gain * (counts.mean - counts.floor), math.sqrt(1 + floor) / 2)
    return setup.A, Exposure(setup.seen.y, setup.seen.known, floor, knee)
