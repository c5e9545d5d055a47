"""A smooth first guess for missing pixels."""

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from invprob.operators.cg import iterate
from invprob.restoration.observation import Observation

_SMOOTHING_STEPS = 30
# A little tension keeps a thin plate from overshooting beside edges.
_TENSION = 0.3


def with_gaps_filled(seen: Observation) -> Observation:
    if seen.known is None:
        return seen
    return dataclasses.replace(seen, y=fill_coarsely(seen.y, seen.known))


def fill_coarsely(y: Tensor, known: Tensor) -> Tensor:
    """Give each gap the local mean at the finest scale that has one."""
    planes = zip(y.split(1, 1), known.expand_as(y).split(1, 1), strict=True)
    return torch.cat([_pyramid(plane * used, used.to(y.dtype)) for plane, used in planes], 1)


def _pyramid(sums: Tensor, weights: Tensor) -> Tensor:
    means = sums / weights.clamp_min(1e-20)
    if max(sums.shape[2:]) == 1:
        return means
    coarse = _pyramid(*(avg_pool2d(t, 2, ceil_mode=True) for t in (sums, weights)))
    return torch.where(weights > 0, means, interpolate(coarse, sums.shape[2:], mode="bilinear"))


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
