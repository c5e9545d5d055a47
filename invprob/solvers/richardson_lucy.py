"""The Richardson–Lucy iteration."""

from collections.abc import Iterator

import torch
from torch import Tensor

from invprob.poisson import Poisson
from invprob.solvers.loop import Callback, Result, Run
from invprob.support.errors import InputError
from invprob.support.tensors import has_data

# A sample of x with less than this share of the largest sensitivity is taken to be unseen.
_UNSEEN = 1e-5


def richardson_lucy(
    fidelity: Poisson,
    x0: Tensor | None = None,
    iterations: int = 30,
    tol: float | None = None,
    callback: Callback | None = None,
) -> Result:
    """Fit photon counts by the Richardson–Lucy iteration.

    With the background b, and multiplying and dividing sample by sample::

        x ← x · Aᵀ(y / (Ax + b)) / Aᵀ1

    It has no prior, so it must be stopped before it fits the noise. `deconvolve` need not be.

    Args:
        fidelity: A `Poisson` term. With a "valid" `Blur`, the borders are unknown.
        x0: The start, which must not be negative. By default it is flat, with the flux of y.
        iterations: The most that are run.
        tol, callback: As for `ista`.

    Returns:
        A `Result`. Samples that no count depends on keep their start.

    References:
        Richardson, "Bayesian-Based Iterative Method of Image Restoration", Journal of the Optical
        Society of America 62, 1972.

        Lucy, "An Iterative Technique for the Rectification of Observed Distributions", The
        Astronomical Journal 79, 1974.
    """
    if not isinstance(fidelity, Poisson):
        raise InputError(f"fidelity must be a Poisson, not {type(fidelity).__name__}")
    A, y = fidelity.A, fidelity.y
    sensitivity = A.adjoint(fidelity.covariance.keep_known(torch.ones_like(y)))
    space = tuple(range(2, sensitivity.ndim))
    is_seen = sensitivity > _UNSEEN * sensitivity.amax(space, keepdim=True)
    if x0 is None:
        flux = y.flatten(2).sum(2) / sensitivity.sum(space)
        x0 = flux.reshape(*flux.shape, *[1] * len(space)).expand_as(sensitivity)
    run = Run(fidelity, lambda z, sigma: z, 0.0, x0, iterations, None)
    if has_data(run.x0) and (run.x0 < 0).any():
        raise InputError("x0 must not be negative")
    divisor = torch.where(is_seen, sensitivity, 1)

    def iterates() -> Iterator[Tensor]:
        x = run.x0
        while True:
            correction = A.adjoint(y / fidelity.expected(x)).clamp_min(0) / divisor
            x = torch.where(is_seen, x * correction, x)
            yield x

    return run.finish(iterates(), tol, callback)
