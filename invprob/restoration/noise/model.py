"""The noise in a picture: how strong it is, and how it is spread over frequency."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import fftfreq


@dataclass(frozen=True)
class Noise:
    """`level` is the deviation of white noise that would hide as much detail as this noise does.

    `profile` is its power relative to that, at equal steps from 0 to √½ cycles a pixel.
    """

    level: float
    profile: tuple[float, ...] = ()

    @property
    def is_white(self) -> bool:
        return not self.profile

    def spectrum(self, grid: tuple[int, ...]) -> Tensor:
        """The relative power at each frequency, laid out as `fft2` lays out `grid`."""
        if self.is_white:
            return torch.ones(grid, dtype=torch.float64)
        profile = torch.tensor(self.profile, dtype=torch.float64)
        radius = fftfreq(grid[0], dtype=profile.dtype)[:, None].hypot(fftfreq(grid[1]))
        place = radius * ((len(profile) - 1) / 0.5**0.5)
        below = place.long().clamp_max(len(profile) - 2)
        return torch.lerp(profile[below], profile[below + 1], place - below)


def profile_radii() -> Tensor:
    return torch.linspace(0, 0.5**0.5, 48, dtype=torch.float64)
