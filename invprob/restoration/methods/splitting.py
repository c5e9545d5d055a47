"""Methods that alternate between a step on the fidelity and one on the prior.

A convex prior gets over-relaxed ADMM. Any other denoiser gets plug-and-play steps: proximal
gradient descent with back-projection, and ADMM with least squares.
"""

from dataclasses import replace
from typing import Any

from torch import Tensor

from invprob.fidelity import BackProjection, Fidelity, LeastSquares
from invprob.operators.circular import LEAST_LOADING
from invprob.priors.base import Prior, is_real_picture, on_planes_if_need_be
from invprob.priors.learned import Learned
from invprob.priors.learned.network import Use
from invprob.priors.tikhonov import Tikhonov
from invprob.priors.tv import TV
from invprob.restoration.methods.learned import NetworkSettings, mean_levels, network_prior
from invprob.restoration.methods.rules import Rules, rules_for
from invprob.restoration.methods.smoothness import beta_factors
from invprob.restoration.methods.weighting import WeightedSquares
from invprob.restoration.model import Observation
from invprob.restoration.options import PRIORS, Options
from invprob.restoration.problem import Problem, Settings, Tick
from invprob.restoration.steps import Batch, stacked
from invprob.restoration.transforms import contrast_of, sample_of
from invprob.sensor.light import STORED
from invprob.sensor.model import Noise
from invprob.solvers.admm import admm, relaxed_admm
from invprob.solvers.loop import Callback
from invprob.solvers.proximal import ista, restarted_fista

# On 0–255: the least noise that is assumed, below which float32 limits a deblurring; and the noise
# below which a convex prior finds finer detail with half as many iterations again.
_LEAST_NOISE, _LOW_NOISE = 0.1, 1.4
# A given β is questioned if it is this many times above or below the rule's.
_FAR_OFF = 100
# The share of a grain's level at which a convex prior does best on simulated cameras.
_GRAIN_SHARE = 0.55
# A camera's noise is known only roughly, so the learned prior assumes this many times as much.
_SAFETY = 1.4
# A denoiser is called few times and costs much, so each call deserves so many Gram steps.
_DENOISER_GRAM_STEPS = 4


def family_of(prior: Prior) -> str:
    kinds = {TV: "tv", Tikhonov: "quadratic", Learned: "learned"}
    return next((name for kind, name in kinds.items() if isinstance(prior, kind)), "denoiser")


def tune(batch: Batch) -> Batch:
    """The rule's settings, with β fitted to each picture's detail and to what the caller fixed."""
    prior, linear = batch[0].options.prior, in_linear_light(batch)
    family, chosen = family_of(prior), [by_rule(item, prior) for item in linear]
    if family == "learned":
        # It was trained for the rule's β, and adapts to the picture by itself.
        levels = zip(chosen, mean_levels(batch), strict=True)
        chosen = [
            replace(s, networks=(replace(s.networks[0], brightness=b, energy=e),))
            for s, (b, e) in levels
        ]
    elif batch[0].options.beta is None:
        chosen = list(map(Settings.scaled, chosen, beta_factors(batch, family)))
    return list(map(_with_settings, batch, chosen))


def _with_settings(item: Observation, automatic: Settings) -> Observation:
    notes = doubts_about_beta(item.options.beta, automatic.beta)
    return replace(item.noting(*notes), settings=overruled(automatic, item.options))


def in_linear_light(batch: Batch) -> Batch:
    """With the noise and the contrast that the solver meets."""
    if (light := batch[0].sensor.light) == STORED:
        return batch

    def linear(item: Observation, slope: float, contrast: float) -> Observation:
        noise = replace(item.sensor.noise, level=slope * item.sensor.noise.level)
        return item.with_sensor(noise=noise).with_model(contrast=contrast)

    values = sample_of(stacked(batch)[0])
    slopes, contrasts = light.slope(values).tolist(), contrast_of(light.to_linear(values))
    return list(map(linear, batch, slopes, contrasts))


def by_rule(item: Observation, prior: Prior, fidelity: str | None = None) -> Settings:
    """For a typical picture with this item's noise and contrast."""
    scene = item.sensor.noise, item.model.contrast, item.degradation.gain
    return following(rules_for(item), family_of(prior), fidelity or item.options.fidelity, *scene)


def following(
    rules: Rules, family: str, fidelity: str, noise: Noise, contrast: float, gain: float = 1.0
) -> Settings:
    """For an image that spans about `contrast`, and ‖A‖ = `gain`."""
    # Under unknown borders, the quick solver needs some loading at every frequency.
    least_eps = 2 * LEAST_LOADING * gain**2 / min(noise.profile, default=1)
    if family == "learned":
        return replace(
            _for_network(rules, noise, contrast, gain), fidelity=fidelity, least_eps=least_eps
        )
    is_convex = family != "denoiser"
    rule = getattr(rules, "denoiser_ls" if not is_convex and fidelity == "ls" else family)
    # A prior that knows only white noise takes a camera's grain for that.
    level = noise.largest * (_GRAIN_SHARE if is_convex else 1) if noise.growth else noise.level
    sigma = max(255 * level / gain / contrast, _LEAST_NOISE)
    count = rule.iterations * 3 // 2 if is_convex and sigma < _LOW_NOISE else rule.iterations
    last = rule.floor + rule.slope * sigma
    # β has the units of the contrast squared, over those of the prior's value.
    variance = (last / 255) ** 2 * contrast ** {"tv": 1, "quadratic": 0, "denoiser": 2}[family]
    eps, head = rule.loading * sigma**rule.power / last**2 * gain**2, (1 + rule.start / last) ** 2
    step = rule.step
    if fidelity == "ls":
        # A step t on BP is nearly a step t/ε on least squares.
        variance, eps, step = variance * step, eps / step, 0.0
    run = count, head, count, step, least_eps * (1 + step)
    return Settings(variance, eps, *run, fidelity, has_short_steps=is_convex)


def _for_network(rules: Rules, noise: Noise, contrast: float, gain: float) -> Settings:
    level = noise.largest / gain * (_SAFETY if noise.profile else 1)
    steps = rules.learned.steps(level, contrast, rules.learned_calls)
    head, (sigma, eps), calls = (steps[0].sigma / steps[-1].sigma) ** 2, steps[-1], len(steps)
    use = Use.STEP if noise.is_white else Use.INEXACT_STEP
    network = NetworkSettings(
        use, 1, rules.small_calls, rules.learned_gram_steps, of_kernel=noise.of_kernel
    )
    if rules.ensemble:
        network = NetworkSettings(ensemble=rules.ensemble, grain=noise if noise.growth else None)
    ahead = None
    if rules.learned.follows_tv:
        ahead = following(
            replace(rules, tv=rules.tv_ahead or rules.tv), "tv", "bp", noise, contrast, gain
        )
    return Settings(sigma**2, eps * gain**2, calls, head, calls, ahead=ahead, networks=(network,))


def overruled(settings: Settings, options: Options) -> Settings:
    """With whatever the caller fixed."""
    eps, beta = options.eps or settings.eps, options.beta or options.strength * settings.beta
    settings = replace(
        settings, eps=eps, variance=beta if settings.fidelity == "bp" else beta / eps
    )
    if (count := options.iterations) is None:
        return settings
    # A convex prior spends most further iterations on converging, and a denoiser on its descent.
    ramp = min(2 * settings.ramp, count) if settings.has_short_steps else count
    return replace(settings, ramp=ramp, iterations=count)


def doubts_about_beta(beta: float | None, by_rule: float) -> tuple[str, ...]:
    if beta is None or 1 / _FAR_OFF < beta / by_rule < _FAR_OFF:
        return ()
    doubt = f"beta {beta:g} is far from the {by_rule:.1g} that suits this picture"
    if 1 / _FAR_OFF < (meant := beta / 255**2) / by_rule < _FAR_OFF:
        doubt += f"; it is for values from 0 to 1, so did you mean {beta:g}/255² = {meant:.2g}?"
    return (doubt,)


def solve(
    problem: Problem, settings: Settings, prior: Prior, tick: Tick = lambda _: None
) -> Tensor:
    """The batch x, on all of A's domain."""
    if problem.is_solved:
        return problem.x0
    x0 = solve(problem, settings.ahead, PRIORS["tv"]()) if settings.ahead else problem.x0
    is_convex, positive = family_of(prior) in ("tv", "quadratic"), problem.nonnegative
    least_steps = 1 if is_convex else _DENOISER_GRAM_STEPS
    if isinstance(prior, Learned):
        prior, least_steps = (
            network_prior(prior, problem, settings, x0),
            settings.networks[0].gram_steps,
        )
    elif not is_convex and not is_real_picture(x0):
        prior = on_planes_if_need_be(prior)

    def variance(progress: float) -> Any:
        step = settings.step if settings.weighting else 1
        return step * settings.variance * settings.excess(progress)

    def run(count: int, callback: Callback) -> object:
        if settings.weighting:
            stand_in = WeightedSquares(settings.weighting, problem.y)
            return restarted_fista(stand_in, prior, variance, x0, count, callback, positive)
        is_bp, term = settings.fidelity == "bp", _fidelity(problem, settings, least_steps)
        beta = variance if is_bp else lambda p: variance(p) * settings.eps_at(p)
        step = (lambda _: settings.step) if is_bp else lambda p: 1 / settings.eps_at(p)
        given = term, prior, beta, x0, count
        if is_convex:
            return relaxed_admm(*given, step, callback, positive)
        # Momentum carries a denoiser's artefacts forward, and costs more than it gains. BP's
        # Lipschitz constant is at most 1, so ‖A‖ need not be computed.
        if is_bp:
            return ista(*given, None, callback, step=1.0, nonnegative=positive)
        return admm(*given, None, callback, step=step, nonnegative=positive)

    return settings.last_iterates(run, tick)


def _fidelity(problem: Problem, settings: Settings, least_steps: int) -> Fidelity:
    bounds = problem.gram_steps
    noise: Any = {
        "covariance": problem.covariance,
        "gram_steps": bounds and min(max(bounds[0], least_steps), bounds[1]),
    }
    if settings.fidelity == "ls":
        return LeastSquares(problem.A, problem.y, **noise)
    return BackProjection(problem.A, problem.y, settings.eps_at, **noise)
