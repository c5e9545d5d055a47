"""A field of kernels: those of the camera's path, or where that fails, each place's own."""

import math

import torch
from torch import Tensor

from invprob.blind import shapes
from invprob.blind.camera import CameraPath, camera_path
from invprob.blind.network import improved
from invprob.blind.photograph import CELL, STEP, Photograph
from invprob.blind.search import Search, level_for
from invprob.operators.field import KernelField, cell_centres

# What a cell takes.
PATH, OWN, SHARP = range(3)
# Leads in likelihood above this count by their logarithm.
_SMALL_LEAD = 0.02
# There are at most so many cells of this side. The single kernel spans the third number in them,
# which leaves room for longer ones.
_CELLS, _SIDE, _SPAN = 16, 96, 16
# The network flatters a kernel of its own making, and a cell with no edges should follow the path.
_SELECTION_BIASES = torch.tensor([0.0, 0.7, 0.3])
# Judgements are pooled over neighbours, with a Gaussian of this many times the cells' spacing.
_POOLED = 0.6
# Neighbouring kernels of the field differ by about this many pixels, within these limits.
_CHANGE, _LEAST_CELL, _MOST_CELLS = 1.2, 48, 20


class Survey:
    """Cells from all over the picture, each small enough to have one kernel.

    `judgements` (N, 3) are the network's, of the single `kernel` in each cell, and `kernels` are
    what it makes of it there.
    """

    def __init__(self, photo: Photograph, kernel: Tensor) -> None:
        self.reduction = STEP ** level_for(photo, kernel, _SPAN)
        side = max(min(_SIDE, int(min(photo.shape) / self.reduction / 1.5)) // CELL * CELL, CELL)
        count = min(_CELLS, math.ceil(1.4 * (photo.side / self.reduction / side) ** 2))
        self._layers, places = photo.squares(self.reduction, side, count)
        self.places, self.single = places.cpu(), shapes.zoomed(kernel, 1 / self.reduction)
        self.kernels, self.judgements = self.improved([self.single] * count, 1)

    def improved(self, kernels: list[Tensor], steps: int) -> tuple[list[Tensor], Tensor]:
        found, judgements = zip(*improved(self._layers[:, None], kernels, steps), strict=True)
        return list(found), torch.tensor(judgements)


class Varying:
    """The `field`, and the `features` by which the verdict judges it."""

    def __init__(self, photo: Photograph, found: Search, cells: Survey) -> None:
        path, leads = camera_path(photo, found.is_linear, found.rivals[0])
        moved, of_path = cells.improved(path.kernels(cells.places, cells.reduction), 1)
        is_better = (of_path[:, 0] < cells.judgements[:, 0]).tolist()
        starts = [pair[i] for *pair, i in zip(cells.kernels, moved, is_better, strict=True)]
        own, of_own = cells.improved(starts, 2)
        options = torch.cat([of_path[:, :1], of_own[:, :2]], 1)
        apart = torch.cdist(cells.places, cells.places)
        spacing = (apart + 9 * (apart < 1e-3)).amin(1).median()
        pooled = (-(apart / (_POOLED * spacing)).square() / 2).softmax(1) @ options
        choices = (pooled + _SELECTION_BIASES).argmin(1)
        self.field = _field(photo, path, cells, own, choices)
        self._shares = (choices.bincount(minlength=3) / len(choices)).tolist()
        distances = options.gather(1, choices[:, None])[:, 0]
        variation = (path.trails() - path.trails().mean(0)).square().sum(2).mean().sqrt()
        self.features = {
            "field's distance": float((-distances).softmax(0) @ distances),
            "field's lead in cells": float((cells.judgements[:, 0] - distances).mean()),
            "variation": math.log(variation / (path.reach + 1) + 0.01),
            "path's size": math.log1p(path.reach / cells.reduction),
            "path over no blur": math.asinh(leads[0] / _SMALL_LEAD),
            "path over no roll": math.asinh(leads[1] / _SMALL_LEAD),
            "share with its own blur": self._shares[OWN],
            "share that is sharp": self._shares[SHARP],
        }

    def described(self) -> str:
        rows, columns = self.field.kernels.shape[:2]
        kinds = "follows one camera path", "has its own blur", "shows no blur"
        parts = (f"{n:.0%} {kind}" for n, kind in zip(self._shares, kinds, strict=True) if n)
        told = ", ".join(parts)
        return f"The blur varies, so a field of {columns}×{rows} kernels was used: {told}."


def _field(
    photo: Photograph, path: CameraPath, cells: Survey, own: list[Tensor], choices: Tensor
) -> KernelField:
    """On a grid that is fine enough for the path's roll, and for the cells' own choices."""
    middle, *beside = path.trails(torch.tensor([[0, 0], [0.5, 0], [0, 0.5], [0, -0.5]]))
    change = max(float((trail - middle).norm(dim=1).max()) for trail in beside)
    least = 2 * len(choices) if choices.any() else 12
    side = min(_CHANGE * math.hypot(*photo.shape) / 4 / (change + 1e-6), photo.side / least**0.5)
    side = max(side, _LEAST_CELL, 1.5 * path.reach, max(photo.shape) / _MOST_CELLS)
    grid = [max(2, round(length / side)) for length in photo.shape]
    centres = torch.cartesian_prod(*map(cell_centres, grid)) * torch.tensor(photo.shape)
    kernels = path.kernels(places := photo.places_of(centres.float()))
    for index, nearest in enumerate(torch.cdist(places, cells.places).argmin(1).tolist()):
        if choices[nearest] == OWN:
            whole = shapes.zoomed(own[nearest], cells.reduction)
            kernels[index] = shapes.pruned(shapes.thresholded(whole, 0.05), 0.05)
        elif choices[nearest] == SHARP:
            kernels[index] = shapes.point()
    return KernelField(torch.unflatten(shapes.stacked(kernels), 0, grid))
