"""Simulated photographs from a camera that turns during the exposure."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from invprob.sensor.light import SRGB
from invprob.sensor.simulate import Camera

_MOMENTS, _HARMONICS = 48, 3


@dataclass(frozen=True)
class Shake:
    """The largest `shift` in pixels and `roll` in degrees, each way from the mean pose.

    `focal_length` is in half-diagonals of the frame; a phone's is 1.2. `approach` is the largest
    movement of a corner in pixels, as the camera moves forward. With less `winding` the
    path is straighter, as in a shorter exposure.
    """

    shift: float = 7.0
    roll: float = 1.2
    focal_length: float = math.inf
    approach: float = 0.0
    winding: float = 1.0

    def displacements(self, shape: tuple[int, ...], points: Tensor, seed: int) -> Tensor:
        """(moments, …, 2): how far the light moves at `points`, which are (down, across)."""
        rng, radius = torch.Generator().manual_seed(seed), math.hypot(*shape) / 2
        down, across, roll, forward = _smooth_curves(rng, self.winding).view(
            4, -1, *[1] * (points.ndim - 1)
        )
        p = (points - (torch.tensor(shape) - 1) / 2) / radius
        shift = self.shift * torch.stack([down, across], -1)
        turned = torch.stack([p[..., 1], -p[..., 0]], -1)
        outward = (p * shift).sum(-1) / self.focal_length**2 + self.approach * forward
        rolled = math.radians(self.roll) * radius * roll[..., None] * turned
        moved: Tensor = shift + rolled + outward[..., None] * p
        return moved

    def blurred(self, light: Tensor, seed: int) -> Tensor:
        """The mean of the moved pictures, which owes nothing to the operator under test."""
        shape = light.shape[2:]
        points = torch.cartesian_prod(*map(torch.arange, shape)).view(*shape, 2).float()
        total = torch.zeros_like(light)
        for moved in self.displacements(shape, points, seed):
            grid = (2 * (points - moved) / (torch.tensor(shape) - 1) - 1).flip(-1)
            total += grid_sample(light, grid[None], "bilinear", "reflection", align_corners=True)
        return total / _MOMENTS

    def photograph(self, picture: Tensor, seed: int, camera: Camera) -> tuple[Tensor, Tensor]:
        """The file's values and their truth, for a sharp `picture` in sRGB."""
        light = SRGB.to_linear(picture)
        rng = torch.Generator().manual_seed(seed)
        return camera.photograph(self.blurred(light, seed), rng), camera.develop(light)


def _smooth_curves(rng: torch.Generator, winding: float = 1.0) -> Tensor:
    """Four of them over the exposure, each with a mean of 0 and a largest size of 1."""
    order = torch.arange(1, _HARMONICS + 1)[:, None]
    sizes, phases = (
        torch.randn(4, _HARMONICS, 1, generator=rng),
        torch.rand(4, _HARMONICS, 1, generator=rng),
    )
    time = torch.linspace(0, winding, _MOMENTS)
    curves = (sizes / order * (math.pi * (order * time + 2 * phases)).sin()).sum(1)
    curves -= curves.mean(1, keepdim=True)
    return curves / curves.abs().amax(1, keepdim=True)
