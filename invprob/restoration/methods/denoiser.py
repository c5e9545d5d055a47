"""Any denoiser, in turns with a step on the fidelity (plug-and-play)."""

import dataclasses
import math

from torch import Tensor

from invprob.priors.base import Prior
from invprob.restoration.methods.base import Method, Plan, Tick
from invprob.restoration.methods.splitting import Splitting
from invprob.restoration.observation import Observation
from invprob.restoration.rules import Rules
from invprob.restoration.tasks.base import Setup, Task
from invprob.sensor.model import Noise
from invprob.solvers.admm import admm
from invprob.solvers.proximal import ista


class PlugAndPlay(Splitting):
    """The search for β uses the `quicker` method, if there is one."""

    # A denoiser is slow, and its hard choices need a large probe.
    candidates, probe, longest_ramp = 3, 0.5, math.inf
    # It is called few times and costs much, so each call deserves a better Gram solve.
    least_gram_steps = 4

    def __init__(self, prior: Prior, is_thread_safe: bool, quicker: Method | None = None) -> None:
        super().__init__(prior, is_thread_safe)
        self._quicker = quicker or self

    def by_rule(
        self, rules: Rules, fidelity: str, noise: Noise, contrast: float, gain: float = 1.0
    ) -> Plan:
        rule = rules.denoiser if fidelity == "bp" else rules.denoiser_ls
        return self._following(
            rule, fidelity, 255 * noise.level / gain / contrast, contrast**2, gain
        )

    def search(self, plan: Plan, task: Task, seen: Observation, tick: Tick) -> Plan:
        found = super().search(dataclasses.replace(plan, method=self._quicker), task, seen, tick)
        return dataclasses.replace(found, method=self)

    def solve(self, plan: Plan, setup: Setup, tick: Tick) -> Tensor:
        x0, (term, beta, step) = plan.start(setup), self._problem(plan, setup)
        run = (term, self._prior_for(plan, setup, x0), beta, x0, plan.iterations, None)
        if plan.fidelity == "ls":
            return admm(*run, lambda k, x: tick(), step=step, nonnegative=setup.nonnegative).x
        # Momentum carries a denoiser's artefacts forward, and costs more than it gains. BP's
        # Lipschitz constant is at most 1, so ‖A‖ need not be computed.
        return ista(*run, lambda k, x: tick(), step=1.0, nonnegative=setup.nonnegative).x

    def _prior_for(self, plan: Plan, setup: Setup, x0: Tensor) -> Prior:
        return self.prior
