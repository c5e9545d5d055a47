"""A camera's path as a chain of poses, and its fit to patches from all over the picture.

A pose is four small movements: down, across, roll and forward. To first order each moves the light
at a place by a fixed vector, so a kernel is the projection of the poses (Whyte, Sivic, Zisserman
and Ponce, 2010). One kernel is a path that does not turn, and the fit starts from that.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate, pad

from invprob.blind import shapes
from invprob.blind.density import winding_poses
from invprob.blind.likelihood import Likelihood
from invprob.blind.photograph import Photograph
from invprob.operators.transforms import fast_length
from invprob.support.adam import Adam
from invprob.support.constants import Constant
from invprob.support.threads import allowed_threads, in_parallel

# Chosen on simulated shakes: the poses, Adam's steps, and their length in reduced pixels.
_POSES, _STEPS, _STEP_LENGTH = 64, 24, 0.2
# A fit takes patches of this area in all, but no fewer than so many.
_AREA, _LEAST_PATCHES = 440**2, 12
# Straight strokes are sought in so many patches of this side, in a copy of about the third side.
_STROKES, _STROKE_PATCH, _STROKE_SIDE = 30, 80, 480
# A start other than the kernel goes on only if its cost is lower by this much.
_AGAINST_OTHERS = 0.005
# One unit of roll or forward movement shifts a corner this far, and so a typical place about 1.
_AT_CORNER, _SHIFTS = 1.3, Constant(torch.eye(2))
_CORNERS = torch.tensor([[0.45, 0.65], [-0.45, 0.65], [0.45, -0.65], [-0.45, -0.65]])
_MOST_PERSPECTIVE, _PERSPECTIVE_STEP, _SPECTRA_STEP = 0.9, 0.012, 0.1
# A path is fitted no finer than where it reaches this far, or the picture has this side.
_MOST_REACH, _LARGEST_SIDE = 24, 1400
# A camera seldom moves forward by as much as it turns, so each step shrinks that part.
_FORWARD_KEPT = 0.97


def _motions(places: Tensor, perspective: float | Tensor) -> Tensor:
    """(N, 4, 2): how far each unit of a pose moves the light at `places`."""
    turning = perspective * places[:, :, None] * places[:, None] + _SHIFTS.like(places)
    rolling = torch.stack([places[:, 1], -places[:, 0]], 1)
    return torch.cat([turning, _AT_CORNER * torch.stack([rolling, places], 1)], 1)


@dataclass(frozen=True)
class CameraPath:
    """`poses` (T, 4) at equal steps of time, in pixels of the full picture, with a mean of 0.

    Turning moves the edges of a wide view further than its middle. `perspective` is the square of
    half the diagonal over the focal length: 0 for a long lens, and 0.7 for a phone.
    """

    poses: Tensor
    perspective: float = 0.0

    def trails(self, places: Tensor = _CORNERS) -> Tensor:
        """(N, T, 2): where a point at each of `places` is drawn."""
        return Constant(self.poses).like(places) @ _motions(places, self.perspective)

    def kernels(self, places: Tensor, reduction: float = 1.0) -> list[Tensor]:
        trails = self.trails(places) / reduction
        count = trails.shape[1] * int(min(1 + 2 * trails.diff(dim=1).norm(dim=2).max(), 16))
        joined = interpolate(trails.mT, count, mode="linear").mT
        return list(map(shapes.pruned, shapes.drawn(joined, int(trails.abs().max()) + 1)))

    @property
    def reach(self) -> float:
        return float(self.trails().abs().max())


def camera_path(photo: Photograph, is_linear: bool, kernel: Tensor) -> tuple[CameraPath, Tensor]:
    """From coarse to fine, given the best single kernel.

    Also returns how much likelier the path makes the picture than no blur, and than no roll.
    """
    fit, starts = partial(_fitted, photo, is_linear), _starts(photo, is_linear, kernel)
    fits = list(in_parallel(partial(fit, 2), starts, allowed_threads()))
    costs = _costs(*fits[0][1:], *(each[0] for each in fits))
    path = fits[int((costs + _AGAINST_OTHERS * (torch.arange(len(fits)) > 0)).argmin())][0]
    for coarser in (math.sqrt(2), 1):
        path, likelihood, places = fit(coarser, path)
    rivals = CameraPath(0 * path.poses), CameraPath(pad(path.poses[:, :2], (0, 2)))
    costs = _costs(likelihood, places, path, *rivals)
    return path, costs[1:] - costs[0]


def _costs(likelihood: Likelihood, places: Tensor, *paths: CameraPath) -> Tensor:
    trails = (path.trails(places) for path in paths)
    return torch.stack([likelihood.cost(t, likelihood.fitted_spectra(t)) for t in trails]).cpu()


def _fitted(
    photo: Photograph, is_linear: bool, coarser: float, start: CameraPath
) -> tuple[CameraPath, Likelihood, Tensor]:
    """By Adam on the likelihood, at `coarser` times the finest reduction that is of use."""
    shortest, reach = min(photo.shape), start.reach
    reduction = coarser * max(1, reach / _MOST_REACH, photo.side / _LARGEST_SIDE)
    reduction = max(1, min(reduction, shortest / 48))
    side = fast_length(int(min(40 + 4 * reach / reduction, shortest / reduction / 1.5)))
    count = min(max(_LEAST_PATCHES, _AREA / side**2), 1.5 * (photo.side / reduction / side) ** 2)
    layers, places = photo.squares(reduction, side + 1, math.ceil(count))
    likelihood = Likelihood(layers.narrow(1, int(is_linear), 1), reduction)
    poses = Constant(_in_order(start.poses)).like(places)
    perspective = places.new_full((), start.perspective)
    spectra = likelihood.fitted_spectra(start.trails(places))
    of_lens, of_spectra = Adam([perspective]), Adam(spectra)
    for_perspective, identity = _motions(places, 1.0) - _motions(places, 0.0), torch.eye(len(poses))
    bends = identity.diff(2, dim=0)
    smoothing = Constant(torch.linalg.inv(identity + bends.T @ bends)).like(places)
    velocity, squares = torch.zeros_like(poses), poses.new_zeros(4)
    for step in range(_STEPS):
        moves = _motions(places, perspective)
        in_trails, in_spectra = likelihood.slopes(poses @ moves, spectra)
        of_lens.step([(in_trails * (poses @ for_perspective)).sum()], _PERSPECTIVE_STEP)
        of_spectra.step(in_spectra, _SPECTRA_STEP)
        # Adam, with one scale for all the poses, so that those with little to gain stay put.
        slope = (in_trails @ moves.mT).sum(0)
        slope = (slope - slope.mean(0)).nan_to_num(0, 0, 0)
        velocity, squares = velocity.lerp(slope, 0.2), squares.lerp(slope.square().mean(0), 0.1)
        scale = (squares / (1 - 0.9 ** (step + 1))).sqrt() + 1e-20
        rate = _STEP_LENGTH * reduction * min(1, 2.2 * (1 - step / _STEPS))
        poses = smoothing @ (poses - rate * velocity / scale)
        poses[:, 3] *= _FORWARD_KEPT
        perspective.clamp_(0, _MOST_PERSPECTIVE)
    # Whittle's likelihood is the same for a path and its reflection in a point.
    poses = poses - poses.mean(0)
    trails = poses @ _motions(places, perspective)
    ahead, back = (likelihood.cost(sign * trails, spectra) for sign in (1, -1))
    found = torch.cat([perspective[None], poses.where(ahead <= back, -poses).flatten()]).cpu()
    return CameraPath(found[1:].view(-1, 4), float(found[0])), likelihood, places


def _starts(photo: Photograph, is_linear: bool, kernel: Tensor) -> list[CameraPath]:
    """Poses that draw the kernel everywhere, the best steady movement, and a winding one.

    Every movement is tried against the stripes in the patches' spectra, which finds a roll that is
    too large for one kernel to lead to.
    """
    reduction = max(1, min(photo.side / _STROKE_SIDE, min(photo.shape) / 96))
    side = int(min(_STROKE_PATCH, min(photo.shape) / reduction / 1.5))
    layers, places = photo.squares(reduction, side + 1, _STROKES)
    line = torch.arange(-(side // 3), side // 3 + 1, device=places.device).float()
    likelihood = Likelihood(layers.narrow(1, int(is_linear), 1), reduction)
    strokes = torch.cartesian_prod(line[side // 3 :], line)
    half = likelihood.stripes(strokes).view(len(places), -1, len(line))
    scores = torch.cat([half[:, 1:].flip(1, 2), half], 1)[:, None]
    movements = torch.cartesian_prod(line[side // 3 :], line, line[::2])
    ends = movements @ _motions(places, 0.25)[:, :3] / line[-1]
    total = grid_sample(scores, ends.flip(2)[:, None], align_corners=True).sum(0)
    best = movements.index_select(0, total.argmax()).cpu()
    times = (torch.arange(_POSES) + 0.5) / _POSES
    taps = torch.unravel_index(torch.searchsorted(kernel.flatten().cumsum(0), times), kernel.shape)
    winding = winding_poses(photo, is_linear, partial(_motions, perspective=0.25), _POSES)
    starts = pad(torch.stack(taps, 1), (0, 2)), pad(times[:, None] * best * reduction, (0, 1))
    # Poses that coincide would never part, and a straight chain would not bend.
    jitter = pad(torch.rand(_POSES, 3, generator=torch.Generator().manual_seed(0)) / 2, (0, 1))
    return [CameraPath(poses + jitter - (poses + jitter).mean(0)) for poses in (*starts, winding)]


def _in_order(poses: Tensor) -> Tensor:
    """Along a short open tour, which is found by reversing stretches of it (2-opt).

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
    return poses[tour[1:-1].tolist()]
