"""From several starts to the one camera path under which the whole picture is likeliest."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.blind.field.cells import Cells
from invprob.blind.field.chain import POSES, fitted_path
from invprob.blind.field.density import path_of_kernel, winding_path
from invprob.blind.field.likelihood import Likelihood
from invprob.blind.field.pieces import Grey, cut_pieces
from invprob.blind.field.poses import CameraPath
from invprob.blind.field.strokes import straight_path
from invprob.blind.views import Photograph
from invprob.operators.transforms import fast_length
from invprob.support.threads import allowed_threads, in_parallel

# Strokes are sought in pieces of this side, in a picture that is reduced to about the second.
_STROKE_PIECE, _STROKE_SIDE = 96, 480
# A path is fitted no finer than where it reaches this far, or the picture has this side.
_MOST_REACH, _LARGEST_SIDE = 24, 1400
# A camera blurs light. The stored values are tried too if they show its path this clearly.
_WORTH_TRYING = 0.95
# A longer path has more ways to explain the scene itself, so it must fit a little better.
_COST_OF_REACH = 0.008
# At night the likelihood favours too short a path, so the kernel network's judgement counts too.
_FOR_DISTANCE = 0.25
_OVERLAP, _AREA = 1.25, 440**2


@dataclass(frozen=True)
class FoundPath:
    """With how much likelier it makes the picture than three simpler blurs do."""

    path: CameraPath
    over_no_blur: float
    over_kernel: float
    over_no_roll: float


def find_path(photo: Photograph, kernel: Tensor, cells: Cells) -> FoundPath:
    """`kernel` is the best single one."""
    grey, stored, even = Grey(photo, True), Grey(photo, False), path_of_kernel(kernel, POSES)
    path = _best_start(grey, even, cells)
    if _gain(stored, path) > _WORTH_TRYING * (in_linear := _gain(grey, path)):
        other = _best_start(stored, even, cells)
        grey, path = (stored, other) if _gain(stored, other) > in_linear else (grey, path)
    likelihood = _likelihood(grey, path.reach, 1)
    path = fitted_path(likelihood, path)[0]
    rivals = CameraPath(0 * path.poses), even, CameraPath(pad(path.poses[:, :2], (0, 2)), 0.0)
    least = _cost(likelihood, path)
    return FoundPath(path, *(_cost(likelihood, rival) - least for rival in rivals))


def _best_start(grey: Grey, given: CameraPath, cells: Cells) -> CameraPath:
    photo = grey.photo
    reduction = max(1, min(photo.side / _STROKE_SIDE, min(photo.shape) / _STROKE_PIECE))
    side = int(min(_STROKE_PIECE, min(photo.shape) / reduction / 1.5))
    strokes = Likelihood(cut_pieces(grey, reduction, side + 1, 1.4, 5 * _AREA))
    starts = [given, winding_path(grey, POSES), straight_path(strokes, POSES)]

    # Each start is improved at its own scale, and then they compete on pieces that hold them all.
    paths = [path for path, _ in _fits([(_likelihood(grey, s.reach, 2), s) for s in starts])]
    shared = _likelihood(grey, max(path.reach for path in paths), math.sqrt(2))
    fits = _fits([(shared, path) for path in paths])
    judged = (cells.improved(path.kernels(cells.places, cells.reduction), 1) for path, _ in fits)
    distances = torch.tensor([[each.distance for each in row] for row in judged])
    # A cell in which no path does well has nothing to go by.
    costs = _FOR_DISTANCE * distances @ (-distances.amin(0)).softmax(0)
    costs += torch.tensor([cost + _COST_OF_REACH * math.log1p(path.reach) for path, cost in fits])
    return fits[int(costs.argmin())][0]


def _fits(jobs: list[tuple[Likelihood, CameraPath]]) -> list[tuple[CameraPath, float]]:
    return list(in_parallel(lambda job: fitted_path(*job), jobs, allowed_threads()))


def _gain(grey: Grey, path: CameraPath) -> float:
    """How much likelier the picture is under the path than with no blur."""
    likelihood = _likelihood(grey, path.reach, math.sqrt(2))
    return max(_cost(likelihood, CameraPath(0 * path.poses)) - _cost(likelihood, path), 0.0)


def _cost(likelihood: Likelihood, path: CameraPath) -> float:
    trails = path.trails(likelihood.pieces.places)
    return likelihood.cost(trails, likelihood.fitted_spectra(trails))


def _likelihood(grey: Grey, reach: float, coarser: float) -> Likelihood:
    """For kernels of this `reach`, at `coarser` times the finest reduction that is of use."""
    shortest = min(grey.photo.shape)
    reduction = coarser * max(1, reach / _MOST_REACH, grey.photo.side / _LARGEST_SIDE)
    reduction = max(1, min(reduction, shortest / 48))
    side = fast_length(int(min(40 + 4 * reach / reduction, shortest / reduction / 1.5)))
    return Likelihood(cut_pieces(grey, reduction, side + 1, _OVERLAP, _AREA))
