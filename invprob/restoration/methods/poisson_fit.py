"""Fitting a smooth image that is nowhere negative to photon counts."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.operators.framed import FramedBlur
from invprob.poisson import Poisson
from invprob.priors.tikhonov import laplacian, laplacian_spectrum
from invprob.solvers.lbfgs import lbfgs
from invprob.support.tensors import Map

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
class Exposure:
    """Photons above the floor of a window, (1, 1, *space), and what is known of their noise.

    Attributes:
        photons: Their variance is their mean plus `floor`. Zero where they are not `known`.
        floor: The variance with no object: the sky's photons, and the read noise squared.
        knee: Above this many photons, the prior grows weaker.
    """

    photons: Tensor
    known: Tensor | None
    floor: float
    knee: float


class PoissonFit:
    """Minimises Poisson(u²) + β‖Δv‖² over u, where x = u² and v = u / (1 + x/knee)^⅛.

    In u, photon noise has the same size at every brightness, so one back-projection preconditions
    the whole image. v is √x where x is faint and grows more slowly where it is bright, so
    that a star may be sharp while the sky beside it is smooth.
    """

    def __init__(self, A: FramedBlur, exposure: Exposure) -> None:
        self._A, self._exposure = A, exposure
        photons, floor = exposure.photons, exposure.floor
        lift = min(max(-float(photons.min()), floor), floor + _LIFT * floor**0.5)
        lift += 1e-3 + 1e-6 * abs(float(photons.max()))
        self.fidelity = Poisson(A, (photons + lift).clamp_min_(0), lift, mask=exposure.known)
        self._sensitivity = A.adjoint(self._keep_known(torch.ones_like(photons))).clamp_min_(0)
        self._flux = float(photons.sum())
        mean = max(self._flux / max(float(self._sensitivity.sum()), 1), 1e-3 * lift**0.5)
        smooth = (A.adjoint(photons) + 1e-3 * mean) / (self._sensitivity + 1e-3)
        # A zero of u is a stationary point, from which it would never move.
        self.start = smooth.clamp_min_(0.05 * mean).sqrt()
        # The curvature in u is 4·AᵀA where the object outshines the floor, and less elsewhere.
        lit = A.framed(smooth)
        self.brightness = float(lit.square().sum() / lit.sum())
        self.curvature = 4 * self.brightness / (self.brightness + lift)
        self._roughness = laplacian_spectrum(A.in_shape, photons).square()

    def _keep_known(self, values: Tensor) -> Tensor:
        return self.fidelity.covariance.keep_known(values)

    def solve(
        self, beta: float, u: Tensor, iterations: int, tick: Callable[[], None] = lambda: None
    ) -> Tensor:
        """u after so many more iterations."""

        def cost(u: Tensor) -> tuple[Tensor, Tensor]:
            x = u.square()
            value, gradient = self.fidelity.value_and_grad(x)
            faintness = x.div_(self._exposure.knee).add_(1).reciprocal_()
            shrink = faintness.sqrt().sqrt_().sqrt_()
            curvature = laplacian(u * shrink)
            value += beta * torch.dot(curvature.flatten(), curvature.flatten())
            # dv/du is (3 + faintness)·shrink / 4.
            prior = laplacian(curvature).mul_(faintness.add_(3).mul_(shrink))
            return value, gradient.mul_(u).add_(prior, alpha=beta / 4).mul_(2)

        iterates = lbfgs(cost, u, self._preconditioner(beta))
        for _ in range(iterations):
            u = next(iterates)
            tick()
        return u

    def _preconditioner(self, beta: float) -> Map:
        steepest_prior = beta * (4 * len(self._A.in_shape)) ** 2
        if steepest_prior < _WEAK_PRIOR * self.curvature:
            return lambda gradient: gradient / self.curvature
        return self._A.inverse(self.curvature, self.curvature * _LOADING + beta * self._roughness)

    def image(self, u: Tensor) -> Tensor:
        """x on the grid, with the data's flux. Where there is no object it may be below zero.

        The prior dims the objects a little, which the likeliest common factor undoes. Noise that
        the floor cut off on one side has brightened the sky, so the rest is taken from the sky.
        """
        x, counts, lift = u.square(), self.fidelity.y, self.fidelity.background
        blurred = self._keep_known(self._A(x)).clamp_min_(0)
        factor = self._exposure.photons.amax().gt(0).to(x.dtype)
        for _ in range(_FACTOR_STEPS):
            share = factor * blurred / (factor * blurred + lift)
            factor = (share * counts).sum() / blurred.sum().clamp_min(1e-30)
        excess = factor * blurred.sum() - self._flux
        return x.mul_(factor).sub_(excess / self._sensitivity.sum().clamp_min(1))
