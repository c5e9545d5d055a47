"""The parameters of one restoration, and the solver run that they describe."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from invprob._tensors import Scalar
from invprob.fidelity import BackProjection, LeastSquares
from invprob.priors.base import Prior
from invprob.priors.tikhonov import Tikhonov
from invprob.priors.tv import TV
from invprob.restoration.problems import Problem, Setup
from invprob.restoration.rules import DEGREES, LENGTHS, RULES
from invprob.solvers.admm import admm
from invprob.solvers.loop import Result
from invprob.solvers.proximal import fista, ista

# The least noise that is assumed, on 0–255: below it, float32 limits a deblurring.
_FAINTEST = 0.1
# A run ends when an iteration changes the image by less than this share of its contrast.
_SETTLED = 1.5e-4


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
    settled: float | None

    @property
    def beta(self) -> Scalar:
        return self.level if self.fidelity == "bp" else self.level * self.eps

    def solve(self, setup: Setup, tick: Callable[[], None] = lambda: None) -> Result:
        def surplus(progress: float) -> float:
            left = max(1 - progress * (self.iterations - 1) / max(self.ramp - 1, 1), 0)
            return float(self.head**left) if self.ramp > 1 else 1.0

        size = max(float(setup.x0.square().mean().sqrt()), 1e-20)
        tol = None if self.settled is None else self.settled / size
        rest = (setup.x0, self.iterations, tol, lambda k, x: tick())
        noise: Any = {"covariance": setup.covariance, "gram_steps": setup.gram_steps}
        if self.fidelity == "ls":
            squares = LeastSquares(setup.A, setup.y, **noise)
            return admm(squares, self.prior, self.beta, *rest, step=lambda p: surplus(p) / self.eps)
        bp = BackProjection(setup.A, setup.y, lambda p: self.eps / surplus(p), **noise)
        # Momentum carries a denoiser's artefacts forward, and costs more than it gains.
        solver = ista if family(self.prior) == "denoiser" else fista
        # BP's Lipschitz constant is at most 1, so ‖A‖ need not be computed.
        return solver(bp, self.prior, lambda p: self.level * surplus(p), *rest, step=1.0)


def family(prior: Prior) -> str:
    return (
        "tv"
        if isinstance(prior, TV)
        else "quadratic"
        if isinstance(prior, Tikhonov)
        else "denoiser"
    )


def contrast_of(image: Tensor) -> float:
    """About 1 for a photograph that uses its range."""
    values = image.flatten()[:: image.numel() // 200_000 | 1]
    low, high = values.quantile(values.new_tensor([0.001, 0.999])).tolist()
    # A few stars on an empty sky still set the scale.
    spread = max(float(high - low), float(values.max() - values.min()) / 20)
    return spread / 0.85 if spread > 64 * torch.finfo(image.dtype).eps * abs(high) else 1.0


def plan_by_rule(
    problem: Problem, prior: Prior, fidelity: str, noise: float, contrast: float
) -> Plan:
    kind = family(prior)
    rule, (ramp, most) = RULES[problem.task, kind, fidelity], LENGTHS[problem.task, kind]
    sigma = max(255 * noise / contrast / problem.gain, _FAINTEST)
    level = rule.floor + rule.slope * sigma
    eps = rule.loading * sigma**rule.power / level**2 * problem.gain**2
    variance = (level / 255) ** 2 * contrast ** (2 - DEGREES[kind])
    settled = None if ramp == most else _SETTLED * contrast
    return Plan(prior, fidelity, variance, eps, (1 + rule.start / level) ** 2, ramp, most, settled)
