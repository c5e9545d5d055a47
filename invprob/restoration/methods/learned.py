"""The learned prior, in the few steps that it was trained for."""

import copy
from dataclasses import replace
from typing import Any

from torch import Tensor

from invprob.priors.base import Prior
from invprob.priors.learned import Learned, in_turns
from invprob.priors.learned.network import Use
from invprob.restoration.methods.base import Plan
from invprob.restoration.methods.convex import Convex, quick_tv
from invprob.restoration.methods.denoiser import PlugAndPlay
from invprob.restoration.methods.levels import LocalLevels
from invprob.restoration.observation import Observation
from invprob.restoration.rules import Rules
from invprob.restoration.tasks.base import Setup
from invprob.sensor.model import Noise
from invprob.support.tensors import Map

# A camera's noise is known only roughly, and no search corrects this prior's strength.
_CAUTION = 1.4
# With a smaller share of edges, the small network does as well in the last round too.
_FEW_EDGES = 0.005


class Unrolled(PlugAndPlay):
    """Each plan gets a copy that says how the network is to be called.

    Attributes:
        use: What the network is told.
        turns: Over how many turns of the picture each call is averaged.
        drafts: In how many of the first calls a small network stands in.
        grain: As for `in_turns`, if the noise is to be removed as a camera's grain.
        levels: How the noise varies over the picture, if it is known to.
    """

    prior: Learned
    # It was trained for the rule's β, which needs no search.
    candidates = 1
    use, turns, drafts = Use.DENOISING, 1, 0
    grain: Map | None = None
    levels: LocalLevels | None = None

    def _with(self, **changes: Any) -> "Unrolled":
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _as_modelled(self, seen: Observation) -> Observation:
        return seen

    def plan_for(
        self, rules: Rules, seen: Observation, values: Tensor, fidelity: str, gain: float
    ) -> Plan:
        method = self._with(levels=LocalLevels.of(seen, values))
        return super(Unrolled, method).plan_for(rules, seen, values, fidelity, gain)

    def by_rule(
        self, rules: Rules, fidelity: str, noise: Noise, contrast: float, gain: float = 1.0
    ) -> Plan:
        level = noise.largest / gain * (_CAUTION if noise.profile else 1)
        steps = rules.learned.steps(level, contrast, rules.learned_calls)
        head, (sigma, eps), calls = (steps[0].sigma / steps[-1].sigma) ** 2, steps[-1], len(steps)
        use = Use.STEP if noise.is_white else Use.INEXACT_STEP
        method = self._with(use=use, drafts=rules.drafts, least_gram_steps=rules.learned_gram_steps)
        first_guess = None
        if rules.plain_turns:
            grain = (lambda z: noise.maps(z) / noise.largest) if noise.growth else None
            method = self._with(turns=rules.plain_turns, grain=grain)
        elif rules.learned.follows_tv:
            ahead, tv = replace(rules, tv=rules.tv_ahead or rules.tv), Convex(quick_tv(), True, 1)
            first_guess = tv.by_rule(ahead, "bp", noise, contrast, gain).solve
        return Plan(method, sigma**2, calls, fidelity, eps * gain**2, head, calls, 1.0, first_guess)

    def _prior_for(self, plan: Plan, setup: Setup, x0: Tensor) -> Prior:
        drafts = min(self.drafts, plan.iterations - 1)
        if drafts and _is_plain(x0, float(plan.level) ** 0.5):
            drafts = plan.iterations
        prior = in_turns(self.prior, x0.device, self.use, self.turns, self.grain, drafts)
        if setup.has_kernel_for_each_channel:
            prior = _plane_by_plane(prior)
        if self.levels is None:
            return prior
        factors = self.levels.factors(x0, setup.x0)
        return lambda z, sigma: factors * prior(z / factors, sigma)


def _is_plain(sketch: Tensor, sigma: float) -> bool:
    """Whether hardly a step between pixels stands out from noise of this deviation."""
    steps = (sketch[..., 2::3, 1::3] - sketch[..., :-2:3, :-1:3]).abs()
    return bool((steps > sigma).count_nonzero() < _FEW_EDGES * steps.numel())


def _plane_by_plane(prior: Prior) -> Prior:
    """For one picture. Seen in colour, channels that are blurred unlike would spoil each other."""
    return lambda z, sigma: prior(z.transpose(0, 1), sigma).transpose(0, 1)
