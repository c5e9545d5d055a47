"""Patches from all over a photograph, each small enough to have one kernel."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.blind.field.pieces import places_of
from invprob.blind.patches import CELL, LEAST_CONTRAST, Patches
from invprob.blind.regions import informative_corners
from invprob.blind.steps import Job, Judged, improved
from invprob.blind.views import Photograph, filled

# Patches have at most this side, and overlap by this factor unless there would be too many.
_SIDE, _OVERLAP, _MOST = 96, 1.2, 30
_AT_ONCE = 5


@dataclass(frozen=True)
class Cells:
    """`places` (N, 2) are their centres: down and across from the middle, in half-diagonals."""

    batches: list[Patches]
    places: Tensor
    reduction: float

    def improved(self, kernels: list[Tensor], steps: int) -> list[Judged]:
        starts = (kernels[i : i + _AT_ONCE] for i in range(0, len(kernels), _AT_ONCE))
        return improved([Job(*each, steps) for each in zip(self.batches, starts, strict=True)])


def cut_cells(photo: Photograph, reduction: float) -> Cells:
    layers = photo.reduced(reduction)
    shape = tuple(layers.shape[2:])
    side = max(min(_SIDE, int(min(shape) / 1.5)) // CELL * CELL, CELL)
    spacing = max(side / _OVERLAP, math.sqrt(math.prod(shape) / _MOST))
    # Where there is room, a patch is the most informative part of a larger square.
    room = min(max(side, int(spacing)), *shape)
    lines = (torch.linspace(0, n - room, max(2, round((n - room) / spacing) + 1)) for n in shape)
    corners = torch.cartesian_prod(*lines).round().long()
    squares, centres = [], []
    for top, left in corners.tolist():
        square = layers[..., top : top + room, left : left + room]
        [(down, across)] = informative_corners(square, side, 1)
        squares.append(square[..., down : down + side, across : across + side])
        centres.append((top + down + side / 2, left + across + side / 2))
    layers, places = filled(torch.cat(squares)), torch.tensor(centres) / torch.tensor(shape)
    contrast = layers[:, 0].std((1, 2)) * (layers[:, 2].mean((1, 2)) > 0.5)
    has_detail = contrast >= min(LEAST_CONTRAST, float(contrast.max()))
    batches = [Patches(each[:, None]) for each in layers[has_detail].split(_AT_ONCE)]
    return Cells(batches, places_of(places[has_detail], shape), reduction)
