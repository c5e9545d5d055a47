"""From several starts to one camera path, and from there to a field of kernels."""

import math
import statistics
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.blind.field.density import path_of_kernel, winding_path
from invprob.blind.field.likelihood import Likelihood, combined
from invprob.blind.field.local import PATH, LocalBlur, local_blur
from invprob.blind.field.path import POSES, fitted_path
from invprob.blind.field.pieces import cut_pieces, places_of
from invprob.blind.field.poses import CameraPath
from invprob.blind.field.strokes import straight_path
from invprob.blind.views import Photograph
from invprob.operators.field import KernelField, cell_centres
from invprob.operators.transforms import fast_length

# Strokes are sought in pieces of this side, in a picture that is reduced to about the second.
_STROKE_PIECE, _STROKE_SIDE = 96, 480
# A path is fitted no finer than where it reaches this far, or the picture has this side.
_MOST_REACH, _LARGEST_SIDE = 24, 1400
# The side of the picture in which each place has its own say.
_LOCAL_SIDE = 700
# A camera blurs light, so the stored values must show the path this many times as clearly.
_LEAD_FOR_STORED = 1.05
# A longer path has more ways to explain the scene itself, so it must fit a little better.
_COST_OF_REACH = 0.008
_OVERLAP, _AREA = 1.25, 440**2
# Neighbouring kernels of the field differ by about this many pixels, within these limits.
_CHANGE, _LEAST_CELL, _MOST_CELLS = 1.2, 48, 20


@dataclass(frozen=True)
class Finding:
    """`single` (2, N) are the costs of the pieces of `local` under the best single kernel.

    `is_linear` says whether the blur mixed light, rather than the stored values.
    """

    field: KernelField
    local: LocalBlur
    single: Tensor
    is_linear: bool


def search_field(linear: Photograph, stored: Photograph, kernel: Tensor) -> Finding:
    """`kernel` is the best single one."""
    photo, path = linear, _best_start(linear, path_of_kernel(kernel, POSES))
    if _gain(stored, path) > _LEAD_FOR_STORED * _gain(linear, path) > 0:
        photo, path = stored, _best_start(stored, path)
    path, _ = fitted_path(_likelihood(photo, path.reach, 1), path)

    everywhere = _likelihood(photo, path.reach, 1, _LOCAL_SIDE, math.inf)
    local = local_blur(everywhere, path)
    taps = kernel.nonzero()
    weights = kernel[taps.unbind(1)].float()
    single = everywhere.transfer((taps - torch.tensor(kernel.shape) // 2)[None].float(), weights)
    return Finding(_field(local, photo.shape), local, everywhere.costs(single), photo is linear)


def _best_start(photo: Photograph, given: CameraPath) -> CameraPath:
    """Each start is improved at its own scale, and then they compete on the same pieces."""
    reduction = max(1, min(photo.side / _STROKE_SIDE, min(photo.shape) / _STROKE_PIECE))
    side = int(min(_STROKE_PIECE, min(photo.shape) / reduction / 1.5))
    pieces = cut_pieces(photo, reduction, side + 1, 1.4, 5 * _AREA)
    starts = given, winding_path(photo, POSES), straight_path(Likelihood(pieces), POSES)
    paths = [fitted_path(_likelihood(photo, start.reach, 2), start)[0] for start in starts]
    shared = _likelihood(photo, statistics.median(path.reach for path in paths), math.sqrt(2))
    fits = (fitted_path(shared, path) for path in paths)
    return min(fits, key=lambda fit: fit[1] + _COST_OF_REACH * math.log1p(fit[0].reach))[0]


def _gain(photo: Photograph, path: CameraPath) -> float:
    """How much likelier the picture is under the path than with no blur."""
    likelihood = _likelihood(photo, path.reach, math.sqrt(2))
    trails = path.trails(likelihood.pieces.places)
    blurred, sharp = (likelihood.costs(likelihood.transfer(each)) for each in (trails, 0 * trails))
    return max(float(combined(sharp - blurred).mean()), 0.0)


def _likelihood(
    photo: Photograph,
    reach: float,
    coarser: float,
    largest: int = _LARGEST_SIDE,
    area: float = _AREA,
) -> Likelihood:
    """For kernels of this `reach`, at `coarser` times the finest reduction that is of use."""
    reduction = coarser * max(1, reach / _MOST_REACH, photo.side / largest)
    reduction = max(1, min(reduction, min(photo.shape) / 48))
    side = fast_length(int(min(40 + 4 * reach / reduction, min(photo.shape) / reduction / 1.5)))
    return Likelihood(cut_pieces(photo, reduction, side + 1, _OVERLAP, area))


def _field(local: LocalBlur, shape: tuple[int, int]) -> KernelField:
    """On a grid that is fine enough for the path's roll, and for the pieces' own choices."""
    cell = min(_spacing_for(local.path, shape), math.sqrt(math.prod(shape) / 12))
    if local.share(PATH) < 1:
        cell = min(cell, math.sqrt(math.prod(shape) / len(local.places)))
    cell = max(cell, _LEAST_CELL, 1.5 * local.path.reach, max(shape) / _MOST_CELLS)
    grid = [max(2, round(side / cell)) for side in shape]
    kernels = local.kernels(places_of(torch.cartesian_prod(*map(cell_centres, grid)), shape))
    return KernelField(torch.unflatten(kernels, 0, grid))


def _spacing_for(path: CameraPath, shape: tuple[int, int]) -> float:
    """The distance over which a trail changes by `_CHANGE`."""
    middle, *beside = path.trails(torch.tensor([[0, 0], [0.5, 0], [0, 0.5], [0, -0.5]]))
    change = max(float((trail - middle).norm(dim=1).max()) for trail in beside)
    return _CHANGE * math.hypot(*shape) / 4 / (change + 1e-6)
