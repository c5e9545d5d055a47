"""A fidelity for any operator whose gradient costs one product with A and one with Aᵀ."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.fidelity import Fidelity
from invprob.operators.base import LinearOperator
from invprob.operators.covariance import WHITE
from invprob.operators.nufft import NUFFT
from invprob.operators.radon import Radon
from invprob.operators.spectrum import largest_eigenvalue
from invprob.priors.tv.tensor import gradient
from invprob.support.errors import InputError
from invprob.support.tensors import Map, as_channels, dot, white_probe

# The ramp levels off above this many cycles a pixel. Higher converges sooner, but lets in more
# noise: in simulated scans 0.03 needed twice the iterations, and 0.3 lost up to 0.8 dB.
_RAMP_CORNER = 0.08
_LEAST_EPS = 1e-3


@dataclass(frozen=True, eq=False)
class Weighting:
    """A matrix W, and what the gradient step x − AᵀW(Ax − y) / `lipschitz` does.

    Attributes:
        weigh: Applies W.
        lipschitz: ‖AᵀWA‖.
        measured: False for entries of y that no image affects, such as unsampled k-space.
        noise_gain: How much fine grain the step makes of white noise in y of deviation 1.
        detail_rate: The share of an error in fine detail that the step removes.
        measured_rate: The same for a white error, over the part of it that A measures.
        level_rate: The same for an error that is constant.
    """

    A: LinearOperator
    weigh: Map
    lipschitz: float
    measured: Tensor
    noise_gain: float
    detail_rate: float
    measured_rate: float
    level_rate: float

    @property
    def least_eps(self) -> float:
        """Below this, a few steps of conjugate gradients in float32 gain nothing."""
        # With the ramp, the largest eigenvalue of AAᵀ that it leaves stands for ‖A‖².
        return _LEAST_EPS * self.measured_rate * (ramp_loading(self.A) or self.lipschitz)

    def step(self, weighted: Tensor) -> Tensor:
        return self.A.adjoint(weighted) / self.lipschitz

    def probe(self, y: Tensor) -> Tensor:
        """Fixed unit noise on what is measured."""
        return white_probe(y[:1]) * self.measured


def ramp_loading(A: LinearOperator) -> float | None:
    """The ε at which a scan's ramp or density weights level off: AAᵀ's value at that frequency."""
    if isinstance(A, NUFFT):
        distance = (A.trajectory.detach().cpu().norm(dim=-1) - _RAMP_CORNER).abs().flatten()
        return float(A.density().flatten()[distance.argsort()[: len(distance) // 50 + 1]].median())
    if not isinstance(A, Radon):
        return None
    cell = A.geometry.spacing * (A.geometry.cone.spacing if A.geometry.cone else 1)
    return A.out_shape[0] / (math.pi * _RAMP_CORNER * cell)


def weighting_of(A: LinearOperator, y: Tensor, ramp: float | None = None) -> Weighting:
    """Measure the step, in at most 18 products. W is the ramp of a scan at this ε, or else I."""
    W, like = (ramp and A.preconditioner(ramp, y, WHITE)) or (lambda r: r), A.example_input(y)
    # Reversed, so that it is not the noise that is added to y.
    error = white_probe(like.new_empty(*like.shape[:2], *A.in_shape)).flip(-1)
    seen, level = A(torch.cat([error, torch.ones_like(error)])).split(1)
    if seen.shape[1] != y.shape[1]:
        raise InputError(f"y has {y.shape[1]} channels or coils, and A gives {seen.shape[1]}")
    if not seen.isfinite().all():
        raise InputError("A gives NaN or infinite values for an image that has none")
    if not (measured := seen != 0).any():
        raise InputError("A is zero, so y says nothing about the image")
    # The constant is nearly the answer for a low-pass operator. FISTA is stable with a step that
    # is up to a third too long.
    largest = largest_eigenvalue(lambda x: A.adjoint(W(A(x))), error + 1, is_rough=True)
    both = A.adjoint(W(torch.cat([seen, white_probe(y[:1]) * measured]))) / largest
    removed, grain = both.split(1)
    fine, fine_removed, fine_grain = (_differences(image) for image in (error, removed, grain))
    rates = dot(fine, fine_removed) / dot(fine, fine), dot(removed, removed) / dot(error, removed)
    if not (largest > 0 and rates[1] > 0):
        raise InputError(
            "AᵀA is not positive; check that forward is linear, and adjoint its transpose"
        )
    level_rate = dot(level, W(level)) / largest / error.numel()
    noise_gain = math.sqrt(fine_grain.square().mean() / 2)
    return Weighting(
        A, W, largest, measured, noise_gain, *(max(float(r), 1e-9) for r in (*rates, level_rate))
    )


def _differences(image: Tensor) -> Tensor:
    """Between neighbours, along each axis. A single pixel stands for itself."""
    real = as_channels(image)
    return (gradient(real) if real[0, 0].numel() > 1 else real).reshape(1, -1)


class WeightedSquares(Fidelity):
    """f(x) = ½ rᵀWr / ‖AᵀWA‖, for r = Ax − y. It is BP if W stands in for (AAᵀ + εI)⁻¹."""

    def __init__(self, weighting: Weighting, y: Tensor) -> None:
        super().__init__(weighting.A, y * weighting.measured)
        self._weighting = weighting

    def grad(self, x: Tensor) -> Tensor:
        return self._weighting.step(self._weighting.weigh(self._residual(x)))

    @property
    def lipschitz(self) -> float:
        return 1.0
