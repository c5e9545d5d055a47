"""How β, ε and the number of iterations follow from the noise level, for a typical picture.

The constants were fitted on images that no reported figure uses, by `benchmarks/fit_rules.py`.
"""

from dataclasses import dataclass, replace

from invprob.operators.convolution import Downsample
from invprob.priors.learned import schedules
from invprob.restoration.model import Observation

_LARGE, _FEW_GAPS = 2**20, 0.05
# A kernel is doubtful from the first `kernel_error` on. From the second, the small network serves.
DOUBTFUL, _VERY_DOUBTFUL = 0.1, 0.17
# TV's rule was set for kernels up to the first side, and changes with a wider one up to the second.
_USUAL_REACH, _WIDEST = 27, 76


@dataclass(frozen=True)
class Rule:
    """On the 0–255 scale, for an image of ordinary contrast and noise σ:

    the prior's level √β ends at `floor` + `slope`·σ, and starts `start` above that. The loading is
    ε = `loading`·σ^`power` / level², so that a run moves from BP towards least squares. `step` is
    that of ADMM, which serves the convex priors.
    """

    floor: float
    slope: float
    loading: float
    power: float
    start: float
    iterations: int
    step: float = 1.0


@dataclass(frozen=True)
class Rules:
    """A task's rules. With a convex prior, that for least squares follows from BP's."""

    tv: Rule
    quadratic: Rule
    denoiser: Rule
    denoiser_ls: Rule
    # The learned prior's schedule, and the number of calls over which it runs.
    learned: schedules.Schedule
    learned_calls: int = schedules.CALLS
    # In so many of those calls, the first ones, the small network stands in for the packaged one.
    small_calls: int = 0
    # If the schedule follows TV: the rule of that run, unless it is `tv`.
    tv_ahead: Rule | None = None
    # The fewest steps of an iterative Gram solve before each call.
    learned_gram_steps: int = 4
    # If given, the network is a plain denoiser, averaged over this many flips (a self-ensemble).
    ensemble: int | None = None


DEBLUR = Rules(
    tv=Rule(2.72, 0.307, 0.296, 1.62, start=0, iterations=8, step=20),
    quadratic=Rule(10.8, 6.65, 80.9, 1.7, start=16, iterations=8, step=13),
    denoiser=Rule(2.61, 0.465, 0.413, 1.87, start=22.6, iterations=12),
    denoiser_ls=Rule(4.47, 0.687, 0.647, 1.81, start=24.6, iterations=12),
    learned=schedules.DEBLUR,
)
_QUICK_TV = replace(DEBLUR.tv, iterations=5, step=50)
UPSCALE = Rules(
    tv=Rule(0.518, 0.95, 0.143, 1.58, start=1, iterations=8, step=8),
    quadratic=Rule(18.4, 20.6, 34.3, 1.84, start=10, iterations=8, step=16),
    denoiser=Rule(2.89, 0.936, 0.141, 2.3, start=114, iterations=12),
    denoiser_ls=Rule(2.25, 0.487, 0.259, 2.36, start=194, iterations=12),
    learned=schedules.UPSCALE,
)
INPAINT = Rules(
    tv=Rule(0.00489, 0.395, 2.06, 0.682, start=0.7, iterations=16, step=0.33),
    quadratic=Rule(0.547, 1.08, 500, 0.98, start=0, iterations=16, step=6),
    denoiser=Rule(1.11, 0.42, 0.244, 1.44, start=19.9, iterations=20),
    denoiser_ls=Rule(1.14, 0.815, 0.287, 2.46, start=58.4, iterations=20),
    learned=schedules.INPAINT,
    learned_calls=8,
)
# With A = I and no loading, BP gives y, and the prior works at the noise's own level.
_ONE_CALL = Rule(0, 1, 1e-6, 2, start=0, iterations=1)
DENOISE = Rules(
    tv=Rule(0, 1, 1e-6, 2, start=0, iterations=8),
    quadratic=Rule(0, 14, 1e-6, 2, start=0, iterations=8),
    denoiser=_ONE_CALL,
    denoiser_ls=_ONE_CALL,
    learned=schedules.Schedule((0, 1), (0, 1), 1e-6, 0.1),
    learned_calls=1,
    ensemble=4,
)


def rules_for(item: Observation) -> Rules:
    """Above a megapixel they are quicker, at a cost that the manual states."""
    blur, A, is_large = item.degradation, item.degradation.operator, item.y[0, 0].numel() > _LARGE
    if getattr(A, "scale", blur.scale) > 1:
        return UPSCALE
    if blur.kernel is None and not isinstance(A, Downsample):
        if A is not None or item.known is not None:
            return INPAINT
        return replace(DENOISE, ensemble=1) if is_large else DENOISE
    # Gaps fill slowly, so TV keeps its iterations where there are many.
    rules = replace(DEBLUR, tv=_QUICK_TV) if is_large and item.gaps < _FEW_GAPS else DEBLUR
    if is_large:
        rules = replace(rules, small_calls=3, learned_gram_steps=1)
    if blur.error >= DOUBTFUL:
        # The error is then mostly the kernel's, so a closer solve gains nothing.
        rules = replace(rules, small_calls=3) if blur.error >= _VERY_DOUBTFUL else rules
        return replace(
            rules, tv_ahead=replace(DEBLUR.tv, iterations=2, step=80), learned_gram_steps=1
        )
    if blur.kernel is None or blur.boundary != "valid":
        return rules
    # Under a wide kernel, what lies beyond the borders takes longer to settle.
    growth = min(max(blur.reach, _USUAL_REACH), _WIDEST) / _USUAL_REACH
    step = max(rules.tv.step, growth * DEBLUR.tv.step)
    return replace(
        rules, tv=replace(rules.tv, iterations=round(growth**2 * rules.tv.iterations), step=step)
    )
