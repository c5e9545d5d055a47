"""Iterative denoising and backward projections (Tirer and Giryes, 2019)."""

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor

from invprob._schedules import Schedule, value_at
from invprob._tensors import PerItem, Scalar, non_negative
from invprob.fidelity import BackProjection
from invprob.operators.base import LinearOperator
from invprob.priors.base import Prior
from invprob.solvers.loop import Callback, Result, Run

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
    """Alternate z = x + A†ε(y − Ax) and x = prior(z, σ): ISTA on BP with β = σ² and step 1.

    `noise` is the deviation of the noise in y. It sets the defaults σ = noise + 5/255 and
    ε = 0.005·(255·noise)²; either may be a schedule instead. `x0` defaults to A†εy. With
    `project`, the result is one more z, which suits noiseless data.
    """
    level = non_negative(noise, "noise")
    levels = level + _DELTA if sigma is None else sigma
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
