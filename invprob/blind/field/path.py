"""Fitting one camera path, a smooth chain of poses, to the kernels of many places."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity, pad

from invprob.blind import shapes
from invprob.blind.field.cells import Cells
from invprob.blind.field.poses import LEAST_WIDTH, MOST_PERSPECTIVE, CameraPath, drawn, motions
from invprob.blind.patches import RADIUS
from invprob.blind.steps import Judged
from invprob.support.adam import Adam

_POSES = 48
# Kernels are compared ever more sharply: (the smoothing, the step's length) in reduced pixels.
_STAGES, _STEPS = ((2.5, 0.5), (1.4, 0.3), (0.7, 0.15), (0.3, 0.06)), 14
_STIFFNESS = 0.3
# A camera seldom moves forward by as much as it turns, so each step shrinks that part.
_FORWARD_KEPT = 0.98


def path_of_kernel(kernel: Tensor) -> CameraPath:
    """Poses with no roll that draw `kernel` everywhere, in no order."""
    points, mass = kernel.nonzero(), kernel[kernel != 0].cumsum(0)
    chosen = torch.searchsorted(mass, (torch.arange(_POSES) + 0.5) / _POSES * mass[-1])
    # Poses that coincide would never part.
    poses = points[chosen] + torch.rand(_POSES, 2, generator=torch.Generator().manual_seed(0)) / 2
    return CameraPath(pad(poses - poses.mean(0), (0, 2)))


@torch.inference_mode(False)
def fitted_path(
    cells: Cells, found: list[Judged], start: CameraPath, first_stage: int = 0
) -> tuple[CameraPath, float]:
    """The path, and its cost. A cell counts by how well its kernel is thought to be known."""
    targets = torch.stack([shapes.boxed(each.kernel, RADIUS) for each in found])
    weights = (-0.7 * torch.tensor([each.distance for each in found])).softmax(0)
    line, places = torch.arange(-RADIUS, RADIUS + 1.0), cells.places.clone()
    # A kernel is known only up to a shift.
    shifts = torch.stack([targets.sum(2) @ line, targets.sum(1) @ line], 1)[:, None]
    poses = start.poses / cells.reduction
    lens = torch.tensor([10 * start.perspective, 5 * max(start.softness / cells.reduction, 0.3)])
    bends = torch.eye(_POSES).diff(2, dim=0)
    smoothing = torch.linalg.inv(torch.eye(_POSES) + _STIFFNESS * bends.T @ bends)
    for blur, rate in _STAGES[first_stage:]:
        spreading = (-((line - line[:, None]) / blur).square() / 2).clamp_min(-20).exp()
        smoothed = (spreading @ targets @ spreading).flatten(1)
        poses = poses[_shortest_order(poses)]
        # One scale for all the poses, so that those with little to gain stay put.
        adam = Adam([poses, shifts, lens], shared_axes=[(0,), (), ()])
        for _ in range(_STEPS):
            with torch.enable_grad():
                points = (poses - poses.mean(0)) @ motions(places, lens[0] / 10) + shifts
                width = (blur**2 + LEAST_WIDTH**2 + (lens[1] / 5).square()).sqrt()
                kernels = drawn(points, width, RADIUS, RADIUS).flatten(1)
                cost = weights @ (1.05 - cosine_similarity(kernels, smoothed)).log()
            adam.step(cost, rate)
            poses.data.copy_(smoothing @ poses.data)[:, 3] *= _FORWARD_KEPT
            lens.data[0].clamp_(0, 10 * MOST_PERSPECTIVE)
        poses = poses.detach()
    perspective, softness = lens.tolist()
    poses = cells.reduction * (poses - poses.mean(0))
    softness = cells.reduction * math.fabs(softness) / 5
    return CameraPath(poses, perspective / 10, softness), float(cost.detach())


def _shortest_order(poses: Tensor) -> Tensor:
    """A short open tour through the poses, by reversing stretches of it (2-opt).

    Long jumps count for more than their length, since a camera makes none.
    """
    count = len(poses)
    # One more point, at no distance from any, joins the two ends.
    distances = np.pad(torch.cdist(poses, poses).numpy().astype(float) ** 1.5, (0, 1))
    tour = np.r_[count, np.arange(count), count]
    for _ in range(5 * count):
        before, after = tour[:-1], tour[1:]
        links = distances[before, after]
        crossed = distances[np.ix_(before, before)] + distances[np.ix_(after, after)]
        change = np.triu(crossed - links[:, None] - links, 2)
        first, last = divmod(int(change.argmin()), count + 1)
        if change[first, last] > -1e-6:
            break
        tour[first + 1 : last + 1] = tour[first + 1 : last + 1][::-1].copy()
    return torch.from_numpy(tour[1:-1].copy())
