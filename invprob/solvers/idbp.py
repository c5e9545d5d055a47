"""Iterative denoising and backward projections (Tirer and Giryes, 2019)."""

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor

from invprob.fidelity import BackProjection
from invprob.operators.base import LinearOperator
from invprob.priors.base import Prior
from invprob.solvers.loop import Callback, Result, Run
from invprob.support.per_item import PerItem, non_negative
from invprob.support.schedules import Schedule, as_schedule, value_at
from invprob.support.tensors import Scalar

# The authors' values for deblurring, on 0–255: δ = 5 and ε = 0.005σ².
_DELTA = 5 / 255
_EPS_PER_VARIANCE = 5e-3 * 255**2


def idbp(
    A: LinearOperator,
    y: Tensor,
    prior: Prior,
    noise: PerItem = 0.0,
    *,
    sigma: PerItem | Schedule | None = None,
    eps: PerItem | Schedule | None = None,
    x0: Tensor | None = None,
    iterations: int = 30,
    project: bool = False,
    tol: float | None = None,
    callback: Callback | None = None,
    differentiable: bool | None = None,
) -> Result:
    """Restore an image by iterative denoising and backward projections (IDBP).

    Each iteration makes the image agree with the data, and then denoises it::

        z ← x + A†ε(y − Ax)
        x ← prior(z, σ)

    This is `ista` on `BackProjection`, with β = σ² and a step of 1.

    Args:
        A: The operator.
        y: The observation, (B, C, `A.out_shape`).
        prior: A denoiser prior(z, sigma).
        noise: The standard deviation of the noise in y. It only sets the next two defaults.
        sigma: The denoiser's level σ: a number, one for each batch item, or a schedule. The default
            is noise + 5/255.
        eps: ε, in the same forms. The default is 0.005·(255·noise)².
        x0: The start. The default is A†ε y.
        iterations: The most that are run.
        project: Whether to end with one more z, which suits data with no noise.
        tol, callback, differentiable: As for `ista`.

    Returns:
        A `Result`.

    References:
        Tirer and Giryes, "Image Restoration by Iterative Denoising and Backward Projections", IEEE
        Transactions on Image Processing 28, 2019.
    """
    level = non_negative(noise, "noise")
    levels = level + _DELTA if sigma is None else as_schedule(sigma)
    fidelity = BackProjection(A, y, _EPS_PER_VARIANCE * level**2 if eps is None else eps)

    def beta(progress: float) -> Scalar:
        return value_at(levels, progress, "sigma") ** 2

    x0 = A.pinv(y, fidelity.eps) if x0 is None else x0
    run = Run(fidelity, prior, beta, x0, iterations, differentiable)

    def iterates() -> Iterator[Tensor]:
        x = run.x0
        while True:
            x = run.denoise(x - run.fidelity.grad(x), 1.0)
            yield x

    result = run.finish(iterates(), tol, callback)
    if not project:
        return result
    with torch.set_grad_enabled(result.x.requires_grad):
        return dataclasses.replace(result, x=result.x - fidelity.grad(result.x))
