"""Choosing β without the truth: Monte-Carlo SURE (Ramani, Blu and Unser, 2008) in the BP metric."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from invprob._tensors import dot, white_probe
from invprob.priors.bm3d import BM3D
from invprob.restoration.plans import Plan, family
from invprob.restoration.problems import Problem
from invprob.restoration.windows import WHOLE, Window

_RATIO = 2.0
# One candidate lies below the rule's β: under a slightly wrong kernel, SURE asks for too little.
_BELOW = 1
_CROP = 224
# For each family of priors, the number of candidates, and the probe's size beside the noise. A
# denoiser's hard choices need a larger probe.
_SEARCHES = {"tv": (5, 0.1), "quadratic": (5, 0.1), "denoiser": (3, 0.5)}


def refine(
    plan: Plan, problem: Problem, y: Tensor, noise: float, contrast: float, tick: Callable[[], None]
) -> Plan:
    """`plan`, with the β of least estimated risk on a typical crop of `y`."""
    count, size = _SEARCHES[family(plan.prior)]
    setup = problem.setup(y, _typical_crop(problem, y))
    factors = _RATIO ** (torch.arange(count) - _BELOW).to(y)
    probe, delta = white_probe(setup.y), size * noise
    data = torch.cat([setup.y, setup.y + delta * probe]).repeat_interleave(count, 0)
    is_native = isinstance(plan.prior, BM3D) and plan.prior.backend == "native"
    trial = dataclasses.replace(
        plan,
        level=plan.level * factors.repeat(2),
        prior=BM3D("fast") if is_native else plan.prior,
        iterations=min(plan.iterations, plan.ramp + 6),
    )
    fitted = setup.A(trial.solve(dataclasses.replace(setup, y=data), tick).x)
    weigh = problem.metric(setup, 1e-3 * (255 * noise / contrast) ** 2)
    residual, response = fitted[:count] - setup.y, fitted[count:] - fitted[:count]
    risks = dot(residual, weigh(residual)) + 2 * noise**2 / delta * dot(weigh(probe), response)
    return dataclasses.replace(
        plan, level=plan.level * _RATIO ** (_lowest(risks.flatten()) - _BELOW)
    )


def _lowest(risks: Tensor) -> float:
    """The position of the minimum, read between the samples off a parabola."""
    best = int(risks.argmin())
    middle = min(max(best, 1), len(risks) - 2)
    left, centre, right = risks[middle - 1 : middle + 2].tolist()
    curvature = left - 2 * centre + right
    if curvature <= 0:
        return best if risks.max() > risks.min() else _BELOW
    return min(max(middle + float(left - right) / (2 * curvature), -0.25), len(risks) - 0.5)


def _typical_crop(problem: Problem, y: Tensor) -> Window:
    """The square whose detail is nearest to the whole image's."""
    if problem.reach is None:
        return WHOLE
    side = max(_CROP // problem.scale, 4 * problem.reach)
    if y[0, 0].numel() <= 1.4 * side**2:
        return WHOLE
    cell = max(1, min(4, min(y.shape[2:]) // 2))
    coarse = avg_pool2d(y, cell).mean(1, keepdim=True)
    detail = (coarse - coarse.roll(1, -1)).abs() + (coarse - coarse.roll(1, -2)).abs()
    box = [min(side // cell, n) for n in detail.shape[2:]]
    stride = max(1, max(box) // 4)
    distance = (avg_pool2d(detail, box, stride) - detail.mean()).abs()
    top, left = (cell * stride * i for i in divmod(int(distance.argmin()), distance.shape[3]))
    return slice(top, top + side), slice(left, left + side)
