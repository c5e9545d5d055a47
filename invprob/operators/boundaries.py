"""What a convolution sees beyond the edge of an image, one axis at a time."""

from dataclasses import dataclass

import torch
from torch import Tensor

BOUNDARIES = ("circular", "reflect", "replicate", "zero", "valid")


@dataclass(frozen=True)
class Axis:
    """`length` pixels, filtered by `taps` weights, of which [offset::scale] are kept."""

    length: int
    taps: int
    boundary: str
    scale: int = 1
    offset: int = 0

    @property
    def before(self) -> int:
        return 0 if self.boundary == "valid" else (self.taps - 1) // 2

    @property
    def after(self) -> int:
        return 0 if self.boundary == "valid" else self.taps // 2

    @property
    def extended(self) -> int:
        return self.before + self.length + self.after

    @property
    def samples(self) -> int:
        return len(range(self.offset, self.extended - self.taps + 1, self.scale))

    def sources(self) -> Tensor:
        """The pixel that each position of the extended axis copies; −1 stands for a zero."""
        index = torch.arange(-self.before, self.length + self.after)
        last = self.length - 1
        if self.boundary == "circular":
            return index % self.length
        if self.boundary == "reflect":
            return last - (last - index.abs()).abs()
        if self.boundary == "replicate":
            return index.clamp(0, last)
        return index.masked_fill((index < 0) | (index > last), -1)

    def matrix(self, weights: Tensor) -> Tensor:
        """The samples × length matrix of the convolution with `weights`."""
        first = self.offset + self.scale * torch.arange(self.samples)
        columns = self.sources()[first[:, None] + torch.arange(self.taps)]
        entries = weights.flip(0) * (columns >= 0)
        matrix = weights.new_zeros(self.samples, self.length)
        return matrix.scatter_add_(1, columns.clamp_min(0), entries)
