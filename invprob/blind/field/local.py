"""Where a camera's path does not explain the picture: a stroke of the place's own, or no blur."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.blind.field.likelihood import Likelihood, combined
from invprob.blind.field.poses import CameraPath, drawn
from invprob.blind.field.strokes import along, stroke_scores

PATH, STROKE, SHARP = range(3)
_POINTS, _STEPS, _STEP_LENGTH = 32, 12, 0.25
# Evidence is pooled over neighbours, with a Gaussian of this many times the pieces' spacing.
_POOLED = 0.9
# A stroke is the best of thousands, so it lowers the cost by about this much even where there is
# no blur; and a piece with no edges should follow the path.
_HANDICAPS = torch.tensor([0.0, 0.03, 0.01])


@dataclass(frozen=True)
class LocalBlur:
    """For each piece, its `choice` of PATH, STROKE or SHARP, and the `costs` (3, 2, N) of each."""

    path: CameraPath
    places: Tensor
    strokes: Tensor
    choice: Tensor
    costs: Tensor

    @property
    def chosen_costs(self) -> Tensor:
        return self.costs.gather(0, self.choice.expand(1, 2, -1))[0]

    def share(self, kind: int) -> float:
        return float((self.choice == kind).float().mean())

    def kernels(self, places: Tensor) -> Tensor:
        """(M, h, w) at any places, each of which follows the nearest piece."""
        nearest = torch.cdist(places, self.places).argmin(1)
        trails, choice = self.path.trails(places), self.choice[nearest, None, None]
        trails = trails.where(choice == PATH, along(self.strokes[nearest], trails.shape[1]))
        return drawn(trails * (choice != SHARP))


def local_blur(likelihood: Likelihood, path: CameraPath) -> LocalBlur:
    places = likelihood.pieces.places
    distances = torch.cdist(places, places)
    spacing = (distances + 9 * (distances < 1e-3)).amin(1).median()
    pooling = (-(distances / (_POOLED * spacing)).square() / 2).softmax(1)
    strokes = _strokes(likelihood, pooling)
    trails = path.trails(places), along(strokes, _POINTS), pad(places[:, None, :0], (0, 2))
    costs = torch.stack([likelihood.costs(likelihood.transfer(each)) for each in trails])
    choice = (combined(costs.transpose(0, 1)) @ pooling.T + _HANDICAPS[:, None]).argmin(0)
    return LocalBlur(path, places, strokes, choice, costs)


def _strokes(likelihood: Likelihood, pooling: Tensor) -> Tensor:
    """(N, 2): the best for each piece and its neighbours, then refined for the piece alone."""
    scores, reduction = stroke_scores(likelihood), likelihood.pieces.reduction
    best, side = (pooling @ scores.flatten(1)).argmax(1), scores.shape[1]
    ends = reduction * (torch.stack([best // side, best % side], 1) - side // 2).float()
    spectra = likelihood.fitted_spectra(likelihood.transfer(along(ends, _POINTS)))
    groups = [{"params": [ends.requires_grad_()], "lr": _STEP_LENGTH * reduction}]
    optimiser = torch.optim.Adam([*groups, {"params": spectra.tensors()}], 0.1, (0.6, 0.9))
    for step in range(_STEPS):
        optimiser.param_groups[0]["lr"] = _STEP_LENGTH * reduction * min(1, 2 * (1 - step / _STEPS))
        optimiser.zero_grad()
        with torch.enable_grad():
            cost = likelihood.whittle(likelihood.transfer(along(ends, _POINTS)), spectra)
            cost.sum().backward()  # type: ignore[no-untyped-call]
        optimiser.step()
    return ends.detach()
