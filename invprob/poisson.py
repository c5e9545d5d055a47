"""The data term for photon counts."""

from typing import Self

import torch
from torch import Tensor

from invprob.fidelity import Fidelity
from invprob.operators.base import LinearOperator
from invprob.operators.covariance import Covariance
from invprob.support.checks import check_finite
from invprob.support.errors import InputError
from invprob.support.momentum import momenta
from invprob.support.per_item import PerItem, is_zero, per_item
from invprob.support.precision import without_autocast
from invprob.support.tensors import Scalar, has_data, tracks_gradient

# The prox is iterative. Inside a solver it goes on from the last iteration's solution.
_STEPS_ALONE, _STEPS_IN_A_RUN = 300, 5
# Expected counts are held above this share of the largest count, the FFT's rounding error.
_ROUNDING = {torch.float32: 1e-7, torch.float64: 1e-15}


class Poisson(Fidelity):
    """The data term for photon counts.

    It is the negative log-likelihood of the counts y, less its least value. With the expected
    counts m = Ax + b::

        f(x) = Σᵢ mᵢ − yᵢ + yᵢ·log(yᵢ / mᵢ)

    Under it, solvers keep x from going negative, and choose their steps from its curvature.

    Args:
        A: An operator with no negative entry, such as a blur.
        y: The counts, (B, C, `A.out_shape`), as floats. None may be negative.
        background: The counts b that are expected with no object: a number, or a tensor that
            broadcasts against y. For a read noise of r counts, add r² to both y and b.
        mask: True where a count is known; it broadcasts against y. The others are left out.

    References:
        Bertero, Boccacci, Desiderà and Vicidomini, "Image Deblurring with Poisson Data: from Cells
        to Galaxies", Inverse Problems 25, 2009.
    """

    needs_nonnegative = True

    def __init__(
        self,
        A: LinearOperator,
        y: Tensor,
        background: float | Tensor = 0.0,
        *,
        mask: Tensor | None = None,
    ) -> None:
        if mask is not None and (not isinstance(mask, Tensor) or mask.dtype != torch.bool):
            raise InputError("mask must be a tensor of booleans, true where a count is known")
        super().__init__(A, y, covariance=None if mask is None else Covariance().leaving_out(mask))
        if y.is_complex() or (has_data(y) and (self.y < 0).any()):
            raise InputError(
                "y must be counts, which are real and not negative; add back the sky that was "
                "subtracted and give it as background, or use deconvolve"
            )
        self.background = _checked_background(background, y)
        largest = self.y.detach().amax(tuple(range(1, y.ndim)), keepdim=True)
        self._least = _ROUNDING[y.dtype] * largest.clamp_min(1e-20)
        self._dual: Tensor | None = None
        self._is_in_run = False

    def expected(self, x: Tensor) -> Tensor:
        """m = Ax + b."""
        self._check(x)
        return (self.A(x) + self.background).clamp_min(self._least)

    @without_autocast
    def __call__(self, x: Tensor) -> Tensor:
        m = self.expected(x)
        return self._value(m, self.y / m)

    @without_autocast
    def grad(self, x: Tensor) -> Tensor:
        return self.A.adjoint(self.covariance.keep_known(1 - self.y / self.expected(x)))

    @without_autocast
    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Both, for one application of A and one of Aᵀ."""
        m = self.expected(x)
        ratio = self.y / m
        return self._value(m, ratio), self.A.adjoint(self.covariance.keep_known(1 - ratio))

    def _value(self, m: Tensor, ratio: Tensor) -> Tensor:
        terms = torch.addcmul(m - self.y, self.y, ratio.clamp_min(1e-30).log())
        return self.covariance.keep_known(terms).flatten(1).sum(1)

    @without_autocast
    def prox(self, x: Tensor, step: PerItem) -> Tensor:
        """v = x − step·Aᵀp, where p = 1 − y/m comes from FISTA on the dual problem."""
        self._check(x)
        t = per_item(step, x, "step")
        if is_zero(t):
            raise InputError("step must be positive, not 0")
        is_warm = self._is_in_run and not tracks_gradient(x, t, self.y, self.background)
        rate = 1 / (t * self._norm**2)
        p = ahead = self._dual if is_warm and self._dual is not None else torch.zeros_like(self.y)
        for momentum in momenta(_STEPS_IN_A_RUN if is_warm else _STEPS_ALONE):
            q = ahead + rate * (self.A(x - t * self.A.adjoint(ahead)) + self.background)
            root = ((q - 1).square() + 4 * rate * self.y).clamp_min(1e-30).sqrt()
            previous, p = p, self.covariance.keep_known((1 + q - root) / 2)
            ahead = p + momentum * (p - previous)
        if is_warm:
            self._dual = p
        return x - t * self.A.adjoint(p)

    @property
    def lipschitz(self) -> Scalar:
        """‖A‖²·max(y / b²), for x ≥ 0. Without a background there is none, and it is infinite."""
        steepest = torch.where(self.y > 0, self.y / self.background**2, 0)
        return self._norm**2 * float(steepest.amax())

    @torch.no_grad()
    def curvature(self, x: Tensor | None = None) -> Tensor:
        """For each item, twice a bound on the Hessian at x. Without x, its typical size."""
        if x is None:
            counts = self.y.flatten(1)
            return self._norm**2 * counts.sum(1).clamp_min(1) / counts.square().sum(1).clamp_min(1)
        weights = self.y / self.expected(x).square() * self.A(torch.ones_like(x))
        return torch.maximum(2 * self.A.adjoint(weights).flatten(1).amax(1), self.curvature())

    def for_run(self) -> Self:
        run = super().for_run()
        run._is_in_run, run._dual = True, None  # noqa: SLF001
        return run

    def for_items(self, items: Tensor) -> Self:
        chosen = super().for_items(items)
        if isinstance(self.background, Tensor):
            chosen.background = self.background[items]
        chosen._least, chosen._dual = self._least[items], None  # noqa: SLF001
        return chosen


def _checked_background(background: float | Tensor, y: Tensor) -> Scalar:
    level = torch.as_tensor(background, dtype=y.dtype, device=y.device)
    check_finite(level, "background")
    if has_data(level) and (level < 0).any():
        raise InputError("background must not be negative")
    try:
        return float(background) if isinstance(background, int | float) else level.expand_as(y)
    except RuntimeError:
        raise InputError(
            f"background has shape {tuple(level.shape)}, which does not suit y {tuple(y.shape)}"
        ) from None
