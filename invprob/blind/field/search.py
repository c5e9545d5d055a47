"""A field of kernels: those of the camera's path, or where that fails, each place's own."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.blind import shapes
from invprob.blind.field.cells import Cells, cut_cells
from invprob.blind.field.path import FoundPath, find_path
from invprob.blind.field.pieces import places_of
from invprob.blind.field.poses import CameraPath
from invprob.blind.search import STEP, level_for
from invprob.blind.steps import Judged
from invprob.blind.views import Photograph
from invprob.operators.field import KernelField, cell_centres

PATH, OWN, SHARP = range(3)
# At first the single kernel spans about this many pixels, which leaves room for longer ones.
_FIRST_SPAN = 16
# Judgements are pooled over neighbours, with a Gaussian of this many times the cells' spacing.
_POOLED = 0.6
# The network flatters a kernel of its own making, and a cell with no edges should follow the path.
_SELECTION_BIASES = torch.tensor([0.0, 0.7, 0.3])
# Neighbouring kernels of the field differ by about this many pixels, within these limits.
_CHANGE, _LEAST_CELL, _MOST_CELLS = 1.2, 48, 20


@dataclass(frozen=True)
class Survey:
    """What the network says of the single kernel in each cell, and what it makes of it there."""

    cells: Cells
    single: list[Judged]
    own: list[Judged]


@dataclass(frozen=True)
class Finding:
    """`choices` are PATH, OWN or SHARP for each cell, and `distances` their judgements."""

    field: KernelField
    camera: FoundPath
    choices: Tensor
    distances: Tensor

    def share(self, choice: int) -> float:
        return float((self.choices == choice).float().mean())


def survey(photo: Photograph, kernel: Tensor) -> Survey:
    cells = cut_cells(photo, STEP ** level_for(photo, kernel, _FIRST_SPAN))
    single = cells.improved([shapes.zoomed(kernel, 1 / cells.reduction)] * len(cells.places), 1)
    return Survey(cells, single, cells.improved(_kernels(single), 1))


def search_field(photo: Photograph, kernel: Tensor, first: Survey) -> Finding:
    """`kernel` is the best single one, which `first` was made from."""
    cells, camera = first.cells, find_path(photo, kernel, first.cells)
    judged = cells.improved(camera.path.kernels(cells.places, cells.reduction), 1)
    from_path, from_single = (cells.improved(_kernels(each), 2) for each in (judged, first.own))
    own = [min(pair, key=lambda j: j.distance) for pair in zip(from_path, from_single, strict=True)]
    options = [[j.distance, o.distance, o.unblurred] for j, o in zip(judged, own, strict=True)]
    distances = torch.tensor(options)
    choices = (_pooling(cells.places) @ distances + _SELECTION_BIASES).argmin(1)
    field = _field(camera.path, cells, _kernels(own), choices, photo.shape)
    return Finding(field, camera, choices, distances.gather(1, choices[:, None])[:, 0])


def _kernels(found: list[Judged]) -> list[Tensor]:
    return [each.kernel for each in found]


def _pooling(places: Tensor) -> Tensor:
    distances = torch.cdist(places, places)
    spacing = (distances + 9 * (distances < 1e-3)).amin(1).median()
    return (-(distances / (_POOLED * spacing)).square() / 2).softmax(1)


def _field(
    path: CameraPath, cells: Cells, own: list[Tensor], choices: Tensor, shape: tuple[int, int]
) -> KernelField:
    """On a grid that is fine enough for the path's roll, and for the cells' own choices."""
    area = math.prod(shape)
    spacing = min(_spacing_for(path, shape), math.sqrt(area / 12))
    if (choices != PATH).any():
        spacing = min(spacing, math.sqrt(area / len(choices) / 2))
    spacing = max(spacing, _LEAST_CELL, 1.5 * path.reach, max(shape) / _MOST_CELLS)
    grid = [max(2, round(side / spacing)) for side in shape]
    places = places_of(torch.cartesian_prod(*map(cell_centres, grid)), shape)
    kernels = path.kernels(places)
    for index, nearest in enumerate(torch.cdist(places, cells.places).argmin(1).tolist()):
        if choices[nearest] == OWN:
            kernels[index] = shapes.pruned(shapes.zoomed(own[nearest], cells.reduction), 0.05, 0.05)
        elif choices[nearest] == SHARP:
            kernels[index] = shapes.point()
    return KernelField(torch.unflatten(shapes.stacked(kernels), 0, grid))


def _spacing_for(path: CameraPath, shape: tuple[int, int]) -> float:
    """The distance over which a trail changes by `_CHANGE`."""
    middle, *beside = path.trails(torch.tensor([[0, 0], [0.5, 0], [0, 0.5], [0, -0.5]]))
    change = max(float((trail - middle).norm(dim=1).max()) for trail in beside)
    return _CHANGE * math.hypot(*shape) / 4 / (change + 1e-6)
