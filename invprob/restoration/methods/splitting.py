"""What the methods share that alternate between a fidelity and a prior."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor

from invprob.fidelity import BackProjection, Fidelity, LeastSquares
from invprob.priors.base import Prior
from invprob.restoration.methods.base import Method, Plan, Tick
from invprob.restoration.methods.sure import least_risk
from invprob.restoration.observation import Observation, contrast_of
from invprob.restoration.requests import Request
from invprob.restoration.rules import Rule, Rules
from invprob.restoration.tasks.base import Setup, Task
from invprob.sensor.model import Noise
from invprob.support.tensors import Scalar

# The least noise that is assumed, on 0–255: below it, float32 limits a deblurring.
_LEAST_NOISE = 0.1
# A given β is questioned if it is this many times above or below the rule's.
_FAR_OFF = 100


class Splitting(Method):
    """A method for one prior."""

    # The search tries this many values of β, and probes with this share of the noise's level.
    candidates: int
    probe: float
    # The fewest steps of an iterative Gram solve in each iteration.
    least_gram_steps = 1
    # The most by which more iterations lengthen the descent. The rest are spent on converging.
    longest_ramp: float
    # The share of a grain's level at which the prior does best on simulated cameras.
    grain_share = 1.0

    def __init__(self, prior: Prior, is_thread_safe: bool) -> None:
        self.prior, self.is_thread_safe = prior, is_thread_safe

    def plan(self, task: Task, seen: Observation, request: Request) -> Plan:
        seen = self._as_modelled(seen)
        rules = task.rules.for_picture(seen.y[0, 0].numel(), seen.gaps)
        plan = self.plan_for(rules, seen, seen.values, request.fidelity, task.gain)
        notes = doubts_about_beta(request.beta, float(plan.beta))
        # The search sees only what A measures, so it cannot judge noiseless gaps.
        is_noisy = seen.is_noisier_than(task.own_grain(seen))
        trials = int(is_noisy and request.beta is None and self.candidates > 1)
        plan = self.overruled(plan, request.beta, request.eps, request.iterations)
        return dataclasses.replace(plan, trials=trials, notes=notes)

    def _as_modelled(self, seen: Observation) -> Observation:
        """A prior that knows only white noise takes a camera's grain for that."""
        noise = seen.sensor.noise
        return (
            seen.with_sensor(noise=Noise(self.grain_share * noise.largest))
            if noise.growth
            else seen
        )

    def plan_for(
        self, rules: Rules, seen: Observation, values: Tensor, fidelity: str, gain: float
    ) -> Plan:
        """`by_rule`, in the linear light in which the solver works. `values` sample the image."""
        light, noise = seen.sensor.light, seen.sensor.noise
        linear = dataclasses.replace(noise, level=noise.level * light.slope(values))
        return self.by_rule(rules, fidelity, linear, contrast_of(light.to_linear(values)), gain)

    @abstractmethod
    def by_rule(
        self, rules: Rules, fidelity: str, noise: Noise, contrast: float, gain: float = 1.0
    ) -> Plan:
        """For an image that spans about `contrast`, and ‖A‖ = `gain`."""

    def _following(self, rule: Rule, fidelity: str, sigma: float, unit: float, gain: float) -> Plan:
        """`sigma` is the noise on the scale of `Rule`, and `unit` that of β."""
        sigma, count = max(sigma, _LEAST_NOISE), rule.iterations
        level = rule.floor + rule.slope * sigma
        variance, head = (level / 255) ** 2 * unit, (1 + rule.start / level) ** 2
        eps = rule.loading * sigma**rule.power / level**2 * gain**2
        if fidelity == "bp":
            return Plan(self, variance, count, fidelity, eps, head, count, rule.step)
        # A step t on BP is nearly a step t/ε on least squares.
        return Plan(self, variance * rule.step, count, fidelity, eps / rule.step, head, count)

    def overruled(
        self, plan: Plan, beta: float | None, eps: float | None, iterations: int | None
    ) -> Plan:
        """The plan with whatever the caller fixed."""
        eps, beta_used = eps or plan.eps, plan.beta if beta is None else beta
        level = beta_used if plan.fidelity == "bp" else beta_used / eps
        plan = dataclasses.replace(plan, eps=eps, level=level)
        if iterations is None:
            return plan
        ramp = int(min(self.longest_ramp * plan.ramp, iterations))
        return dataclasses.replace(plan, ramp=ramp, iterations=iterations)

    def search(self, plan: Plan, task: Task, seen: Observation, tick: Tick) -> Plan:
        return plan.scaled(
            least_risk(plan, task, self._as_modelled(seen), self.candidates, self.probe)
        )

    def _problem(
        self, plan: Plan, setup: Setup
    ) -> tuple[Fidelity, Callable[[float], Scalar], Callable[[float], float]]:
        """The fidelity, and β and ADMM's step at each share of the run."""
        steps = setup.gram_steps and max(setup.gram_steps, self.least_gram_steps)
        steps = steps and min(steps, setup.most_gram_steps)
        A, y = setup.A, setup.seen.sensor.light.to_linear(setup.seen.y)
        noise: Any = {"covariance": setup.covariance, "gram_steps": steps}
        if plan.fidelity == "ls":
            return (
                LeastSquares(A, y, **noise),
                lambda _: plan.beta,
                lambda p: plan.excess(p) / plan.eps,
            )
        term = BackProjection(A, y, lambda p: plan.eps / plan.excess(p), **noise)
        return term, lambda p: plan.level * plan.excess(p), lambda _: plan.step


def doubts_about_beta(beta: float | None, by_rule: float) -> tuple[str, ...]:
    if beta is None or 1 / _FAR_OFF < beta / by_rule < _FAR_OFF:
        return ()
    doubt = f"beta {beta:g} is far from the {by_rule:.1g} that suits this picture"
    if 1 / _FAR_OFF < (meant := beta / 255**2) / by_rule < _FAR_OFF:
        doubt += f"; it is for values from 0 to 1, so did you mean {beta:g}/255² = {meant:.2g}?"
    return (doubt,)
