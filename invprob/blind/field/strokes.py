"""Straight strokes, found from the stripes that they leave in each piece's spectrum.

Every stroke is tried, so this has no local minima. It starts the fit of a nearly straight path, and
serves where no path does.
"""

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from invprob.blind.field.likelihood import Likelihood
from invprob.blind.field.poses import USUAL_PERSPECTIVE, CameraPath, motions

# The harmonics of a spectrum's direction that are left to the scene, whose long edges draw rays.
_HARMONICS = 24
# Noise fills the stripes, by this power at low frequencies and ever more above the second number.
_FILLED, _NOISY = 0.01, 0.1
_CANDIDATES = 40


def stroke_scores(likelihood: Likelihood) -> Tensor:
    """(N, 2R + 1, 2R + 1): how well the stroke from the middle to each place suits each piece.

    It is the matched filter of log |K|² in the piece's log spectrum, in standard deviations, once
    whatever is smooth in radius or depends on direction alone has been taken out of both.
    """
    frequencies, longest = likelihood.frequencies, likelihood.side // 3
    radius, angle = frequencies.norm(dim=0), torch.atan2(*likelihood.frequencies)
    weights = (1 + (radius / 0.15).square()).rsqrt()
    waves = [
        wave(n * angle) for n in range(2, _HARMONICS + 1, 2) for wave in (torch.cos, torch.sin)
    ]
    smooth = torch.stack([radius**0, radius.log(), radius, radius.square(), *waves]) * weights
    basis = torch.linalg.qr(smooth.T).Q

    def stripes(power: Tensor) -> Tensor:
        logs = power.log() * weights
        rest: Tensor = logs - logs @ basis @ basis.T
        return rest

    ends = torch.cartesian_prod(torch.arange(longest + 1.0), torch.arange(-longest, longest + 1.0))
    models = stripes((ends @ frequencies).sinc().square() + _FILLED * (1 + (radius / _NOISY) ** 2))
    data = stripes(likelihood.power)
    scores = data @ models.T / (models.norm(dim=1) + 2) / (data.std(1, keepdim=True) + 1e-6)
    half = scores.view(len(data), longest + 1, -1)
    return torch.cat([half[:, 1:].flip(1, 2), half], 1)


def along(ends: Tensor, count: int) -> Tensor:
    """(…, count, D): the points of strokes (…, D), centred."""
    return ((torch.arange(count) + 0.5) / count - 0.5)[:, None] * ends[..., None, :]


def straight_path(likelihood: Likelihood, count: int) -> CameraPath:
    """The steady movement whose strokes have the best mean score."""
    scores, pieces = stroke_scores(likelihood), likelihood.pieces
    longest, moves = scores.shape[1] // 2, motions(pieces.places, USUAL_PERSPECTIVE)

    def score(movements: Tensor) -> Tensor:
        ends = (movements @ moves / longest).flip(-1)[:, None]
        return grid_sample(scores[:, None], ends, align_corners=True).mean((0, 1, 2))

    line = torch.arange(-longest, longest, 1.5)
    best = torch.cartesian_prod(line[line > -1], line, line[::2], torch.zeros(1))
    best = best[score(best).topk(min(_CANDIDATES, len(best))).indices]
    around = torch.cartesian_prod(*[torch.tensor([0.0, -1, 1])] * 4)
    for step in (2, 2, 1.5, 1, 1, 0.5):
        tried = best[:, None] + step * around
        best = tried[
            torch.arange(len(best)), score(tried.flatten(0, 1)).view(len(best), -1).argmax(1)
        ]
    poses = along(best[score(best).argmax()], count)
    # A perfectly straight chain has no reason to bend to either side.
    poses += 0.1 * torch.randn(poses.shape, generator=torch.Generator().manual_seed(0))
    return CameraPath(pieces.reduction * (poses - poses.mean(0)))
