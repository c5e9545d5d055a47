"""The parameters of one restoration, and the solver run that they describe."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from invprob.fidelity import BackProjection, Fidelity, LeastSquares
from invprob.priors.base import Prior
from invprob.priors.learned import Learned, in_turns
from invprob.priors.learned.network import Use
from invprob.priors.tikhonov import Tikhonov
from invprob.priors.tv import TV
from invprob.restoration.noise.model import Noise
from invprob.restoration.rules import Rules
from invprob.restoration.tasks.base import Setup, Task
from invprob.sensor.light import STORED, Light
from invprob.solvers.admm import admm, relaxed_admm
from invprob.solvers.proximal import ista
from invprob.support.tensors import Scalar, as_channels

# The least noise that is assumed, on 0–255: below it, float32 limits a deblurring.
_LEAST_NOISE = 0.1
# Below this noise, finer detail can be had, and a convex prior gets half as many iterations again.
_LOW_NOISE = 1.4
# A camera's noise is known only roughly, and no search corrects the learned prior's strength.
_CAUTION = 1.4
# A denoiser is called few times and costs much, so each call deserves a better Gram solve.
_GRAM_STEPS_FOR_A_DENOISER = 4
# The contrast that a flat picture is given. It is low, so that a prior leaves its level alone.
_FLAT = 0.1
# The light is averaged over cells of this side, and even black has the noise of this much of it.
_CELL, _DARK = 16, 0.03


@dataclass(frozen=True)
class Plan:
    """The prior's variance per step falls from `head`·`level` to `level` in `ramp` iterations.

    With BP, β is that variance and ε rises to `eps` as it falls. With least squares, ADMM takes
    steps of 1/ε, so that β = level·eps throughout.
    """

    prior: Prior
    fidelity: str
    level: Scalar
    eps: float
    head: float
    ramp: int
    iterations: int
    # ADMM's step on the BP term.
    step: float = 1.0
    # For the learned prior: the plan whose result it starts from, what the network is told, and
    # over how many turns of the picture each call is averaged.
    start: "Plan | None" = None
    use: Use = Use.DENOISING
    turns: int = 1
    # The picture's mean linear light, if the noise is known to grow with the light.
    brightness: float | None = None

    @property
    def beta(self) -> Scalar:
        return self.level if self.fidelity == "bp" else self.level * self.eps

    @property
    def is_tuned(self) -> bool:
        """Whether the prior was trained for these very parameters, which need no search."""
        return isinstance(self.prior, Learned)

    def excess(self, progress: float) -> float:
        """The prior's variance at this share of the run, over its final value."""
        left = max(1 - progress * (self.iterations - 1) / max(self.ramp - 1, 1), 0)
        return float(self.head**left) if self.ramp > 1 else 1.0

    def first_guess(self, setup: Setup) -> Tensor:
        return setup.x0 if self.start is None else self.start.solve(setup)

    def solve(self, setup: Setup, tick: Callable[[], None] = lambda: None) -> Tensor:
        is_bp, prior = self.fidelity == "bp", self.prior
        steps = setup.gram_steps
        if steps is not None and not is_convex(prior):
            steps = max(steps, _GRAM_STEPS_FOR_A_DENOISER)
        x0 = self.first_guess(setup)
        if isinstance(prior, Learned):
            prior = in_turns(prior, x0.device, self.use, self.turns)
            if setup.has_kernel_for_each_channel:
                prior = _plane_by_plane(prior)
            if self.brightness is not None:
                prior = gentler_in_shadows(prior, x0, self.brightness)
        A, y = setup.A, setup.seen.light.to_linear(setup.seen.y)
        noise: Any = {"covariance": setup.covariance, "gram_steps": steps}
        if is_bp:
            term: Fidelity = BackProjection(A, y, lambda p: self.eps / self.excess(p), **noise)
        else:
            term = LeastSquares(A, y, **noise)

        def beta(progress: float) -> Scalar:
            return self.level * self.excess(progress) if is_bp else self.beta

        run = (term, prior, beta, x0, self.iterations)

        def step(progress: float) -> float:
            return self.step if is_bp else self.excess(progress) / self.eps

        if is_convex(self.prior):
            return relaxed_admm(*run, step, lambda k, x: tick())
        if not is_bp:
            return admm(*run, None, lambda k, x: tick(), step=step).x
        # Momentum carries a denoiser's artefacts forward, and costs more than it gains. BP's
        # Lipschitz constant is at most 1, so ‖A‖ need not be computed.
        return ista(*run, None, lambda k, x: tick(), step=1.0).x

    def scaled(self, strength: Scalar) -> "Plan":
        """The plan with `strength` times the β."""
        return dataclasses.replace(self, level=self.level * strength)

    def overruled(self, beta: float | None, eps: float | None, iterations: int | None) -> "Plan":
        """The plan with whatever the caller fixed."""
        eps, beta_used = eps or self.eps, self.beta if beta is None else beta
        level = beta_used if self.fidelity == "bp" else beta_used / eps
        plan = dataclasses.replace(self, eps=eps, level=level)
        if iterations is None:
            return plan
        # A convex problem spends further iterations on converging, and a denoiser on its descent.
        ramp = min(2 * self.ramp, iterations) if is_convex(self.prior) else iterations
        return dataclasses.replace(plan, ramp=ramp, iterations=iterations)


def gentler_in_shadows(prior: Prior, sketch: Tensor, brightness: float) -> Prior:
    """In linear light, noise grows as the root of the light, and so should the prior's σ.

    `sketch` is a rough picture. The prior's σ holds where that is as bright as `brightness`.
    """
    cells = avg_pool2d(sketch.clamp_min(0), _CELL, ceil_mode=True)
    cells = avg_pool2d(cells, 3, 1, 1, count_include_pad=False)
    gain = ((cells + _DARK) / (max(brightness, 0) + _DARK)).sqrt()
    gain = interpolate(gain, sketch.shape[2:], mode="bilinear")
    return lambda z, sigma: gain * prior(z / gain, sigma)


def _plane_by_plane(prior: Prior) -> Prior:
    """For one picture. Seen in colour, channels that are blurred unlike would spoil each other."""
    return lambda z, sigma: prior(z.transpose(0, 1), sigma).transpose(0, 1)


def quick_tv() -> TV:
    """Total variation as a restoration uses it: a few warm steps in each iteration."""
    return TV(steps=7)


def is_convex(prior: Prior) -> bool:
    return isinstance(prior, TV | Tikhonov)


def sample_of(image: Tensor) -> Tensor:
    """Some tens of thousands of its values."""
    stride = math.isqrt(image.numel() // 50_000) + 1
    return as_channels(image)[..., ::stride, ::stride].flatten()


def contrast_of(values: Tensor) -> float:
    """About 1 for a photograph that uses its range."""
    low, high = values.quantile(values.new_tensor([0.001, 0.999])).tolist()
    # A few stars on an empty sky still set the scale.
    spread = max(float(high - low), float(values.max() - values.min()) / 20)
    return spread / 0.85 if spread > 64 * torch.finfo(values.dtype).eps * abs(high) else _FLAT


def plan_for(
    task: Task, values: Tensor, light: Light, prior: Prior, fidelity: str, noise: Noise
) -> Plan:
    """`plan_by_rule`, in the linear light in which the solver works. `values` sample the image."""
    linear = light.to_linear(values)
    level, contrast = noise.level * light.slope(values), contrast_of(linear)
    plan = plan_by_rule(task.rules, prior, fidelity, level, contrast, task.gain, noise.is_white)
    return plan if light == STORED else dataclasses.replace(plan, brightness=float(linear.mean()))


def plan_by_rule(
    rules: Rules,
    prior: Prior,
    fidelity: str,
    noise: float,
    contrast: float,
    gain: float = 1.0,
    is_white: bool = True,
) -> Plan:
    """For noise of this deviation, an image that spans about `contrast`, and ‖A‖ = `gain`."""
    if isinstance(prior, Learned):
        level = noise / gain * (1 if is_white else _CAUTION)
        steps = rules.learned.steps(level, contrast, rules.learned_calls)
        head, (sigma, eps) = (steps[0].sigma / steps[-1].sigma) ** 2, steps[-1]
        plan = Plan(prior, fidelity, sigma**2, eps * gain**2, head, len(steps), len(steps))
        if rules.plain_turns:
            return dataclasses.replace(plan, turns=rules.plain_turns)
        by_tv = plan_by_rule(rules, quick_tv(), "bp", noise, contrast, gain)
        start = by_tv if rules.learned.follows_tv else None
        use = Use.STEP if is_white else Use.INEXACT_STEP
        return dataclasses.replace(plan, start=start, use=use)
    noise /= gain
    # β's unit depends on how the prior's value grows with the image's contrast.
    rule, unit = rules.denoiser if fidelity == "bp" else rules.denoiser_ls, contrast**2
    if is_convex(prior):
        rule, unit = (rules.tv, contrast) if isinstance(prior, TV) else (rules.quadratic, 1.0)
    sigma = max(255 * noise / contrast, _LEAST_NOISE)
    level = rule.floor + rule.slope * sigma
    variance, head = (level / 255) ** 2 * unit, (1 + rule.start / level) ** 2
    eps = rule.loading * sigma**rule.power / level**2 * gain**2
    count = rule.iterations * 3 // 2 if is_convex(prior) and sigma < _LOW_NOISE else rule.iterations
    if fidelity == "bp":
        return Plan(prior, fidelity, variance, eps, head, count, count, rule.step)
    # A step t on BP is nearly a step t/ε on least squares.
    return Plan(prior, fidelity, variance * rule.step, eps / rule.step, head, count, count)
