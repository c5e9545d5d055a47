"""The paper's analysis for the prior ½‖Dx‖²: exact estimators, and their bias and variance."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from invprob.fidelity import Fidelity
from invprob.operators.base import LinearOperator
from invprob.operators.cg import conjugate_gradients, iterate
from invprob.operators.convolution import Blur
from invprob.operators.spectrum import RANK_CUTOFF
from invprob.priors.tikhonov import Tikhonov
from invprob.support.checks import check_batch, check_choice, check_count
from invprob.support.errors import InputError
from invprob.support.memory import require_dense
from invprob.support.per_item import PerItem, item_values, match_batch, per_item
from invprob.support.tensors import Array, Map

__all__ = ["Prediction", "estimate", "gamma_squared", "predict"]

_UNITS_AT_ONCE = 512


@dataclass(frozen=True)
class Prediction:
    """The expected error of an estimate x̂, for each pixel. Each field is a tensor (B,).

    Attributes:
        squared_bias: ‖Ex̂ − x‖² / n for n values: the error that is left without noise.
        variance: E‖x̂ − Ex̂‖² / n: the error that the noise adds.
    """

    squared_bias: Tensor
    variance: Tensor

    @property
    def mse(self) -> Tensor:
        """The mean squared error, which is the sum of the two."""
        return self.squared_bias + self.variance

    @property
    def psnr(self) -> Tensor:
        """That error as a PSNR in dB, with white at 1 and no clipping."""
        return -10 * self.mse.log10()


def predict(
    A: LinearOperator,
    x: Tensor,
    beta: PerItem,
    noise: PerItem = 0.0,
    fidelity: str = "bp",
    *,
    eps: PerItem = 0.0,
    gamma: Array | Tikhonov = 1.0,
) -> Prediction:
    """Predict the error of `estimate` from the singular values λ of A, without solving anything.

    Along each singular vector, the estimate keeps this share of the image, and of the noise σ/λ::

        h / (h + βγ²), with h = λ² for "ls", and h = λ² / (λ² + ε) for "bp"

    What lies in the null space of A is lost. The result is exact where AᵀA and DᵀD share their
    eigenvectors, as they always do for D = I.

    Args:
        A: The operator.
        x: The true images, (B, C, `A.in_shape`).
        beta: The prior's weight β: a number, or one for each batch item.
        noise: The standard deviation σ of white noise in y.
        fidelity: "bp" for back-projection, or "ls" for least squares.
        eps: Back-projection's ε.
        gamma: The `Tikhonov` prior itself, or γ as a number or one for each singular value.

    Returns:
        A `Prediction`.

    References:
        Tirer and Giryes, "Back-Projection based Fidelity Term for Ill-Posed Linear Inverse
        Problems", IEEE Transactions on Image Processing 29, 2020, Section II.
    """
    check_batch(x, "x", A.in_shape)
    check_choice(fidelity, "fidelity", ("bp", "ls"))
    x = x.detach().cpu().double()
    given = [per_item(v, x, name) for v, name in ((beta, "beta"), (noise, "noise"), (eps, "eps"))]
    x = match_batch(x, *given)
    weight, sigma, loading = (item_values(value, x).flatten(2) for value in given)
    basis = A.singular_basis()
    seen = basis.values > RANK_CUTOFF[x.dtype] * basis.values.max()
    if isinstance(gamma, Tikhonov):
        penalty = gamma_squared(A, gamma)
    else:
        penalty = torch.as_tensor(gamma, dtype=x.dtype).square()
    squares, energy = basis.values[seen].square(), basis.coordinates(x)[..., seen].square()
    h = squares if fidelity == "ls" else squares / (squares + loading)
    kept = h / (h + weight * penalty.expand(seen.shape)[seen])
    unseen = (x.square().sum((1, 2, 3)) - energy.sum((1, 2))).clamp_min(0)
    bias = ((1 - kept).square() * energy).sum((1, 2)) + unseen
    variance = x.shape[1] * ((sigma * kept).square() / squares).sum((1, 2))
    return Prediction(bias / x[0].numel(), variance / x[0].numel())


def gamma_squared(A: LinearOperator, prior: Tikhonov) -> Tensor:
    """Compute how strongly a prior penalises each right singular vector of A.

    Args:
        A: The operator, whose right singular vectors are the columns of V.
        prior: A `Tikhonov` prior, with the matrix D.

    Returns:
        γ² = diag(Vᵀ(DᵀD + loading·I)V), in the order that `predict` uses.
    """
    basis = A.singular_basis()
    if prior.is_scalar:
        return torch.full_like(basis.values, 1 + prior.loading)
    vectors = _matrix(basis.coordinates, A.in_shape, basis.values).T
    images = vectors.reshape(-1, 1, *A.in_shape).split(_UNITS_AT_ONCE)
    return torch.cat([(v * prior.hessian(v)).sum((1, 2, 3)) for v in images])


def estimate(
    fidelity: Fidelity,
    prior: Tikhonov,
    beta: PerItem,
    method: str = "closed-form",
    steps: int | None = None,
) -> Tensor:
    """Minimise f(x) + β·s(x) for a `Tikhonov` prior s, which takes one linear system.

    Args:
        fidelity: The data term f: a `LeastSquares` or a `BackProjection`.
        prior: The prior s.
        beta: Its weight β: a number, or one for each batch item.
        method: "closed-form" is quick for D = I, and for differences under a circular blur;
            otherwise it factorises a dense matrix. "cg" runs conjugate gradients from zero.
        steps: Stop "cg" after this many steps. By default it runs until it converges.

    Returns:
        The images, (B, C, `A.in_shape`).

    References:
        Tirer and Giryes, "Back-Projection based Fidelity Term for Ill-Posed Linear Inverse
        Problems", IEEE Transactions on Image Processing 29, 2020, Section II.
    """
    check_choice(method, "method", ("closed-form", "cg"))
    if not isinstance(prior, Tikhonov):
        raise InputError("only the Tikhonov prior has a linear estimator; use fista for others")
    y, shape = fidelity.y, fidelity.A.in_shape
    zero = y.new_zeros(*y.shape[:2], *shape)
    zero = match_batch(zero, weight := per_item(beta, zero, "beta"))
    weights = item_values(weight, zero)
    if method == "closed-form" and prior.is_scalar and bool((weights > 0).all()):
        return fidelity.prox(zero, 1 / (weights * (1 + prior.loading)))
    target, curvature = -fidelity.grad(zero), _without_data(fidelity)

    def system(x: Tensor) -> Tensor:
        return curvature.grad(x) + weights * prior.hessian(x)

    if method == "cg" and steps is None:
        return conjugate_gradients(system, target)
    if method == "cg":
        return iterate(system, target, check_count(steps, "steps")).x
    if prior.differences and isinstance(fidelity.A, Blur) and fidelity.A.boundary == "circular":
        zero = zero.clone()
        zero[..., 0, 0] = 1
        solution: Tensor = irfft2(rfft2(target) / rfft2(system(zero)), s=shape)
        return solution
    return _solve_densely(curvature, prior, weights, target)


def _without_data(fidelity: Fidelity) -> Fidelity:
    homogeneous = copy.copy(fidelity)
    homogeneous.y = torch.zeros_like(fidelity.y)
    return homogeneous


def _solve_densely(curvature: Fidelity, prior: Tikhonov, weights: Tensor, target: Tensor) -> Tensor:
    shape, eps = (
        target.shape[2:],
        torch.as_tensor(getattr(curvature, "eps", 0.0)).expand(len(target)),
    )
    penalty, solution = _matrix(prior.hessian, shape, target), torch.empty_like(target)
    for loading in eps.unique():
        sharing = (eps == loading).nonzero().flatten().to(target.device)
        one = curvature.for_items(sharing[:1] % len(curvature.y))
        one.y = one.y[:, :1]
        data_term = _matrix(one.grad, shape, target)
        for weight in weights[sharing].unique():
            items = sharing[weights[sharing].flatten() == weight]
            factor, failed = torch.linalg.cholesky_ex(data_term + weight * penalty)
            if failed:
                raise InputError("A and D share a null space; raise beta or the prior's loading")
            columns = torch.cholesky_solve(target[items].flatten(0, 1).flatten(1).T, factor)
            solution[items] = columns.T.reshape(-1, *target.shape[1:])
    return solution


def _matrix(linear: Map, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Row i is what `linear` makes of the image that is 1 at pixel i."""
    n = math.prod(shape)
    require_dense(n, n, 4, 'use a smaller image, or method="cg"')
    chunks = torch.arange(n, device=like.device).split(_UNITS_AT_ONCE)
    units = (torch.nn.functional.one_hot(c, n).to(like).view(-1, 1, *shape) for c in chunks)
    return torch.cat([linear(batch).flatten(1) for batch in units])
