"""Total variation and Tikhonov's prior, by over-relaxed ADMM."""

import dataclasses

from torch import Tensor

from invprob.priors.base import Prior
from invprob.priors.tv import TV
from invprob.restoration.methods.base import Plan, Tick
from invprob.restoration.methods.splitting import Splitting
from invprob.restoration.rules import Rules
from invprob.restoration.tasks.base import Setup
from invprob.sensor.model import Noise
from invprob.solvers.admm import relaxed_admm

# Below this noise, on 0–255, finer detail can be had, with half as many iterations again.
_LOW_NOISE = 1.4


class Convex(Splitting):
    """The prior's value grows as the image's contrast to the power `degree`."""

    candidates, probe, longest_ramp = 4, 0.1, 2
    grain_share = 0.55

    def __init__(self, prior: Prior, is_thread_safe: bool, degree: int) -> None:
        super().__init__(prior, is_thread_safe)
        self._degree = degree

    def has_short_steps(self, y: Tensor) -> bool:
        return True

    def by_rule(
        self, rules: Rules, fidelity: str, noise: Noise, contrast: float, gain: float = 1.0
    ) -> Plan:
        rule = rules.tv if self._degree == 1 else rules.quadratic
        sigma = 255 * noise.level / gain / contrast
        if sigma < _LOW_NOISE:
            rule = dataclasses.replace(rule, iterations=rule.iterations * 3 // 2)
        return self._following(rule, fidelity, sigma, contrast ** (2 - self._degree), gain)

    def solve(self, plan: Plan, setup: Setup, tick: Tick) -> Tensor:
        term, beta, step = self._problem(plan, setup)
        run = (term, self.prior, beta, plan.start(setup), plan.iterations)
        return relaxed_admm(*run, step, lambda k, x: tick())


def quick_tv() -> TV:
    """Total variation as a restoration uses it: a few warm steps in each iteration."""
    return TV(steps=7)
