"""Moving a camera's path, as a smooth chain of poses, to where the picture is likeliest."""

import numpy as np
import torch
from torch import Tensor

from invprob.blind.field.likelihood import Likelihood
from invprob.blind.field.poses import MOST_PERSPECTIVE, CameraPath, motions
from invprob.support.adam import Adam

POSES = 64
# Chosen on simulated shakes: the steps, their length in reduced pixels, and the chain's stiffness.
_STEPS, _STEP_LENGTH, _STIFFNESS = 36, 0.2, 1.0
_STEPS_BETWEEN_ORDERS = 9
_PERSPECTIVE_STEP, _SPECTRA_STEP = 0.012, 0.1
# A camera seldom moves forward by as much as it turns, so each step shrinks that part.
_FORWARD_KEPT = 0.97


def fitted_path(likelihood: Likelihood, start: CameraPath) -> tuple[CameraPath, float]:
    """The path, and its mean cost. The poses of `start` may be in any order."""
    places, reduction = likelihood.pieces.places, likelihood.pieces.reduction
    poses, perspective = start.poses.clone(), torch.tensor(start.perspective)
    spectra = likelihood.fitted_spectra(start.trails(places))
    of_lens, of_spectra = Adam([perspective]), Adam(spectra)
    for_perspective = motions(places, 1.0) - motions(places, 0.0)
    bends = torch.eye(len(poses)).diff(2, dim=0)
    smoothing = torch.linalg.inv(torch.eye(len(poses)) + _STIFFNESS * bends.T @ bends)
    velocity, squares = torch.zeros_like(poses), torch.zeros(poses.shape[1])
    for step in range(_STEPS):
        moves = motions(places, perspective)
        in_trails, in_spectra = likelihood.slopes(poses @ moves, spectra)
        of_lens.step([(in_trails * (poses @ for_perspective)).sum()], _PERSPECTIVE_STEP)
        of_spectra.step(in_spectra, _SPECTRA_STEP)
        # Adam, with one scale for all the poses, so that those with little to gain stay put.
        slope = (in_trails @ moves.mT).sum(0)
        slope = (slope - slope.mean(0)).nan_to_num(0, 0, 0)
        velocity, squares = velocity.lerp(slope, 0.2), squares.lerp(slope.square().mean(0), 0.1)
        scale = (squares / (1 - 0.9 ** (step + 1))).sqrt() + 1e-20
        poses -= _STEP_LENGTH * reduction * min(1, 2.2 * (1 - step / _STEPS)) * velocity / scale
        if step % _STEPS_BETWEEN_ORDERS == 0:
            order = _shortest_order(poses)
            poses, velocity = poses[order], velocity[order]
        poses = smoothing @ poses
        poses[:, 3] *= _FORWARD_KEPT
        perspective.clamp_(0, MOST_PERSPECTIVE)
    # Whittle's likelihood is the same for a path and its reflection in a point.
    paths = [CameraPath(sign * (poses - poses.mean(0)), float(perspective)) for sign in (1, -1)]
    costs = [likelihood.cost(path.trails(places), spectra) for path in paths]
    return paths[costs[1] < costs[0]], min(costs)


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
