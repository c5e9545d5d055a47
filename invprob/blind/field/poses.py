"""A camera's poses, and the kernels that they draw at each place in the frame.

A pose is four small movements: down, across, roll and forward. To first order each moves the light
at a place by a fixed vector, so a kernel is the projection of the poses (Whyte et al., 2010).
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import interpolate

from invprob.blind.kernels import Planes
from invprob.support.jit import kernel

# One unit of roll or forward movement shifts a corner this far, and so a typical place about 1.
_AT_CORNER = 1.3
# Turning about the other two axes moves the edges of a wide view further than its middle. This is
# (half-diagonal / focal length)²: 0 for a long lens, and 0.7 for a phone.
USUAL_PERSPECTIVE, MOST_PERSPECTIVE = 0.25, 0.9
_CORNERS = torch.tensor([[0.45, 0.65], [-0.45, 0.65], [0.45, -0.65], [-0.45, -0.65]])


def motions(places: Tensor, perspective: float | Tensor) -> Tensor:
    """(N, 4, 2): how far each unit of a pose moves the light at `places`."""
    turning = torch.eye(2) + perspective * places[:, :, None] * places[:, None]
    rolling = torch.stack([places[:, 1], -places[:, 0]], 1)
    return torch.cat([turning, _AT_CORNER * torch.stack([rolling, places], 1)], 1)


@dataclass(frozen=True)
class CameraPath:
    """`poses` (T, 4) at equal steps of time, in pixels of the full picture, with a mean of 0."""

    poses: Tensor
    perspective: float = USUAL_PERSPECTIVE

    def trails(self, places: Tensor) -> Tensor:
        """(N, T, 2): where a point at each of `places` is drawn."""
        return self.poses @ motions(places, self.perspective)

    def kernels(self, places: Tensor, reduction: float = 1.0) -> list[Tensor]:
        return list(drawn(self.trails(places) / reduction))

    @property
    def reach(self) -> float:
        return float(self.trails(_CORNERS).abs().max())


def drawn(trails: Tensor) -> Tensor:
    """(N, h, w): the kernels of trails (N, T, 2), whose points are joined up."""
    longest = float(trails.diff(dim=1).norm(dim=2).max())
    count = trails.shape[1] * int(min(1 + 2 * longest, 16))
    points = interpolate(trails.mT, count, mode="linear").mT
    return Projection(points).kernels(torch.full((count,), 1 / count))[:, 0]


class Projection:
    """From weights of P poses to N kernels, given where each pose is drawn in each: (N, P, 2)."""

    def __init__(self, points: Tensor, largest: tuple[int, ...] = (2**20, 2**20)) -> None:
        radii = (points.abs().amax((0, 1)).long() + 1).minimum(torch.tensor(largest))
        self.radii: list[int] = radii.tolist()
        self.shape = (2 * self.radii[0] + 1, 2 * self.radii[1] + 1)
        points = (points + radii).clamp(torch.zeros(2), 2 * radii - 1e-3)
        first = points.int()
        self._shares = (points - first).contiguous().numpy()
        self._firsts = (
            (first[..., 0] * self.shape[1] + first[..., 1]).numpy().astype(np.uint32, "C")
        )

    def kernels(self, weights: Tensor) -> Tensor:
        """(N, 1, h, w)."""
        planes = np.zeros((len(self._firsts), self.shape[0] * self.shape[1]), np.float32)
        _scatter(self._firsts, self._shares, self.shape[1], weights.numpy(), planes)
        return torch.from_numpy(planes).view(-1, 1, *self.shape)

    def adjoint(self, kernels: Tensor) -> Tensor:
        weights, planes = np.zeros(self._firsts.shape[1], np.float32), kernels.flatten(1)
        _gather(self._firsts, self._shares, self.shape[1], planes.contiguous().numpy(), weights)
        return torch.from_numpy(weights)


@kernel()
def _scatter(
    firsts: NDArray[np.uint32], shares: Planes, width: int, weights: Planes, planes: Planes
) -> None:
    """Each weight is shared bilinearly among the four taps from its first on."""
    for n in range(len(planes)):
        plane = planes[n]
        for j in range(len(weights)):
            if weights[j] != 0:
                i, lower, right = firsts[n, j], shares[n, j, 0] * weights[j], shares[n, j, 1]
                upper = weights[j] - lower
                plane[i] += upper - upper * right
                plane[i + 1] += upper * right
                plane[i + width] += lower - lower * right
                plane[i + width + 1] += lower * right


@kernel()
def _gather(
    firsts: NDArray[np.uint32], shares: Planes, width: int, planes: Planes, weights: Planes
) -> None:
    for n in range(len(planes)):
        plane = planes[n]
        for j in range(len(weights)):
            i, down, right = firsts[n, j], shares[n, j, 0], shares[n, j, 1]
            upper = plane[i] + right * (plane[i + 1] - plane[i])
            lower = plane[i + width] + right * (plane[i + width + 1] - plane[i + width])
            weights[j] += upper + down * (lower - upper)
