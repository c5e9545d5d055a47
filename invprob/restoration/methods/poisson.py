"""Photon counts: the Poisson likelihood with a smoothness prior, by preconditioned L-BFGS."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import torch
from torch import Tensor

from invprob.operators.framed import FramedBlur
from invprob.poisson import Poisson
from invprob.priors.base import Prior
from invprob.priors.tikhonov import laplacian, laplacian_spectrum
from invprob.restoration.problem import Numbers, Problem, Settings, Tick
from invprob.solvers.lbfgs import lbfgs
from invprob.solvers.loop import Callback
from invprob.support.per_item import per_item
from invprob.support.tensors import Map, row_dots

# The loading of the back-projection that preconditions the iteration. A lighter one gains
# nothing on tissue, and slows sparse scenes, whose curvature is far from that of a convolution.
_LOADING = 0.5
# Under a prior with less than this share of the data's curvature, it does not repay its FFTs.
_WEAK_PRIOR = 0.1
# Read noise makes counts negative. They are lifted by at most this many of its deviations.
_LIFT = 4
# Steps of expectation-maximisation on the objects' common factor. With no floor, one is exact.
_FACTOR_STEPS = 4


@dataclass(frozen=True)
class Exposure(Problem):
    """y is the photons above the floor, and zero where they are not known.

    Attributes:
        floor: Each item's variance with no object: the sky's photons, and the read noise squared.
        knee: Above this many photons, the prior grows weaker. Both are shaped to broadcast.
        is_warm: Whether `x0` is a u to start from.
    """

    A: FramedBlur
    _: KW_ONLY
    floor: Tensor
    knee: Tensor
    is_warm: bool = False

    def for_items(self, items: Tensor) -> Self:
        y, floor, knee = self.y[items], self.floor[items], self.knee[items]
        return replace(
            self, y=y, floor=floor, knee=knee, covariance=self.covariance.for_items(items)
        )


def solve(problem: Problem, settings: Settings, prior: Prior, tick: Tick) -> Tensor:
    """The prior is the method's own."""
    assert isinstance(problem, Exposure)
    fit = PoissonFit(problem)
    u = problem.x0 if problem.is_warm else fit.start
    return fit.image(
        settings.last_iterates(lambda n, callback: fit.solve(settings.beta, u, n, callback), tick)
    )


class PoissonFit:
    """Minimises Poisson(u²) + β‖Δv‖² over u, where x = u² and v = u / (1 + x/knee)^⅛.

    In u, photon noise has the same size at every brightness, so one back-projection preconditions
    the whole image. v is √x where x is faint and grows more slowly where it is bright, so
    that a star may be sharp while the sky beside it is smooth.
    """

    def __init__(self, exposure: Exposure) -> None:
        A, photons, floor = exposure.A, exposure.y, exposure.floor
        self._A, self._exposure, self._axes = A, exposure, tuple(range(1, photons.ndim))
        self._brightest = photons.amax(self._axes, keepdim=True)
        lift = (-photons.amin(self._axes, keepdim=True)).clamp(floor, floor + _LIFT * floor.sqrt())
        self._lift = lift = lift + 1e-3 + 1e-6 * self._brightest.abs()
        self.fidelity = Poisson(
            A, (photons + lift).clamp_min_(0), lift, mask=exposure.covariance.known
        )
        sensitivity = A.adjoint(
            exposure.covariance.keep_known(torch.ones_like(photons))
        ).clamp_min_(0)
        self._flux, self._coverage = self._sum(photons), self._sum(sensitivity).clamp_min(1)
        mean = (self._flux / self._coverage).maximum(1e-3 * lift.sqrt())
        smooth = (A.adjoint(photons) + 1e-3 * mean) / (sensitivity + 1e-3)
        # A zero of u is a stationary point, from which it would never move.
        self.start = smooth.clamp_min_(0.05 * mean).sqrt()
        # The curvature in u is 4·AᵀA where the object outshines the floor, and less elsewhere.
        lit = A.framed(smooth)
        self.brightness = self._sum(lit.square()) / self._sum(lit)
        self.curvature = 4 * self.brightness / (self.brightness + lift)
        self._known_curvature = self.curvature.flatten().cpu().numpy()
        self._roughness = laplacian_spectrum(A.in_shape, photons).square()

    def _sum(self, values: Tensor) -> Tensor:
        return values.sum(self._axes, keepdim=True)

    def solve(
        self, beta: Numbers, u: Tensor, iterations: int, callback: Callback | None = None
    ) -> Tensor:
        """u after so many more iterations."""
        weight = u.new_ones(len(u), *[1] * (u.ndim - 1)) * per_item(beta, u, "beta")

        def cost(u: Tensor) -> tuple[Tensor, Tensor]:
            x = u.square()
            value, gradient = self.fidelity.value_and_grad(x)
            faintness = x.div_(self._exposure.knee).add_(1).reciprocal_()
            shrink = faintness.sqrt().sqrt_().sqrt_()
            curvature = laplacian(u * shrink)
            value += weight.flatten() * row_dots(curvature, curvature)
            # dv/du is (3 + faintness)·shrink / 4.
            prior = laplacian(curvature).mul_(faintness.add_(3).mul_(shrink))
            return value, gradient.mul_(u).addcmul_(prior, weight, value=0.25).mul_(2)

        iterates = lbfgs(cost, u, self._preconditioner(beta, weight))
        for k in range(1, iterations + 1):
            u = next(iterates)
            if callback:
                callback(k, u)
        return u

    def _preconditioner(self, beta: Numbers, weight: Tensor) -> Map:
        is_strong = beta * (4 * len(self._A.in_shape)) ** 2 >= _WEAK_PRIOR * self._known_curvature
        if not is_strong.any():
            return lambda gradient: gradient / self.curvature
        used = per_item(1.0 * is_strong, weight, "beta")
        loading = self.curvature * _LOADING + weight * self._roughness
        return self._A.inverse(used * self.curvature, used * loading + (1 - used) * self.curvature)

    def image(self, u: Tensor) -> Tensor:
        """x on the grid, with the data's flux. Where there is no object it may be below zero.

        The prior dims the objects a little, which the likeliest common factor undoes. Noise that
        the floor cut off on one side has brightened the sky, so the rest is taken from the sky.
        """
        x, factor = u.square(), self._brightest.gt(0).to(u.dtype)
        blurred = self._exposure.covariance.keep_known(self._A(x)).clamp_min_(0)
        for _ in range(_FACTOR_STEPS):
            share = factor * blurred / (factor * blurred + self._lift)
            factor = self._sum(share * self.fidelity.y) / self._sum(blurred).clamp_min(1e-30)
        return x.mul_(factor).sub_((factor * self._sum(blurred) - self._flux) / self._coverage)
