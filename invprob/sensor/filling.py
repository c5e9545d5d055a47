"""A smooth first guess for missing pixels."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from invprob.operators.cg import iterate

_SMOOTHING_STEPS = 30
# A little tension keeps a thin plate from overshooting beside edges.
_TENSION = 0.3


def fill_coarsely(y: Tensor, known: Tensor) -> Tensor:
    """Give each gap the local mean at the finest scale that has one."""
    planes = zip(y.split(1, 1), known.expand_as(y).split(1, 1), strict=True)
    return torch.cat(
        [filled_from_pyramid(plane * used, used.to(y.dtype)) for plane, used in planes], 1
    )


def filled_from_pyramid(sums: Tensor, weights: Tensor, least: float = 0.0) -> Tensor:
    """sums / weights where a weight is above `least`, and elsewhere that of a coarser scale.

    This is the pull-push of Gortler et al., "The Lumigraph" (1996).
    """
    means = sums / weights.clamp_min(1e-20)
    if max(sums.shape[2:]) == 1 or (sums.is_cpu and weights.min() > least):
        return means
    coarse = filled_from_pyramid(
        avg_pool2d(sums, 2, ceil_mode=True), avg_pool2d(weights, 2, ceil_mode=True), least
    )
    return means.where(weights > least, interpolate(coarse, sums.shape[2:], mode="bilinear"))


def smooth_gaps(x: Tensor, known: Tensor) -> Tensor:
    """Move the gaps of `x` towards the surface that bends least."""
    gaps = (~known).to(x.dtype)

    def bending(u: Tensor) -> Tensor:
        curvature = _negative_laplacian(u)
        return gaps * (_negative_laplacian(curvature) + _TENSION * curvature)

    return x + iterate(bending, -bending(x), _SMOOTHING_STEPS).x


def _negative_laplacian(u: Tensor) -> Tensor:
    """With the border's pixels repeated beyond it."""
    result = torch.zeros_like(u)
    for dim in (2, 3):
        slopes = u.diff(dim=dim)
        result.narrow(dim, 1, slopes.shape[dim]).add_(slopes)
        result.narrow(dim, 0, slopes.shape[dim]).sub_(slopes)
    return result
