"""A camera's poses, and the kernels that they draw at each place in the frame.

A pose is four small movements: down, across, roll and forward. To first order each moves the light
at a place by a fixed vector, so a kernel is the projection of the poses (Whyte et al., 2010).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate

# One unit of roll or forward movement shifts a corner this far, and so a typical place about 1.
_AT_CORNER = 1.3
# Turning about the other two axes moves the edges of a wide view further than its middle. This is
# (half-diagonal / focal length)²: 0 for a long lens, and 0.7 for a phone.
USUAL_PERSPECTIVE, MOST_PERSPECTIVE = 0.25, 0.9
# A pixel's own area makes a trail at least this wide, as the deviation of a Gaussian.
LEAST_WIDTH = 0.45


def motions(places: Tensor, perspective: float | Tensor) -> Tensor:
    """(N, 4, 2): how far each unit of a pose moves the light at `places`."""
    turning = torch.eye(2) + perspective * places[:, :, None] * places[:, None]
    rolling = torch.stack([places[:, 1], -places[:, 0]], 1)
    return torch.cat([turning, _AT_CORNER * torch.stack([rolling, places], 1)], 1)


@dataclass(frozen=True)
class CameraPath:
    """`poses` (T, 4) at equal steps of time, in pixels of the full picture, with a mean of 0.

    `softness` is the deviation of the lens's own blur.
    """

    poses: Tensor
    perspective: float = USUAL_PERSPECTIVE
    softness: float = 0.0

    def trails(self, places: Tensor) -> Tensor:
        """(N, T, 2): where a point at each of `places` is drawn."""
        return self.poses @ motions(places, self.perspective)

    def kernels(self, places: Tensor, reduction: float = 1.0) -> Tensor:
        """(N, h, w), with the points of each trail joined up."""
        trails, width = self.trails(places) / reduction, self.softness / reduction
        longest = float(trails.diff(dim=1).norm(dim=2).max())
        points = interpolate(trails.mT, scale_factor=int(min(1 + longest, 8)), mode="linear").mT
        width = math.hypot(width, LEAST_WIDTH)
        down, across = (points.abs().amax((0, 1)) + 2.5 * width).long().tolist()
        kernels = drawn(points, width, down, across)
        return kernels / kernels.sum((1, 2), keepdim=True)


def drawn(points: Tensor, width: float | Tensor, down: int, across: int) -> Tensor:
    """(N, 2·down + 1, 2·across + 1): the sum of a Gaussian at each of `points` (N, T, 2)."""
    rows, columns = (
        (points[..., axis, None] - torch.arange(-reach, reach + 1)).div(width).square()
        for axis, reach in enumerate((down, across))
    )
    kernels: Tensor = rows.mul(-0.5).clamp_min(-20).exp().mT @ columns.mul(-0.5).clamp_min(-20).exp()
    return kernels
