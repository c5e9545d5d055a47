"""What a convolution sees beyond the edge of an image, one axis at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.support.constants import Constant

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


class Extension:
    """The linear map that surrounds an image with what its `axes` assume beyond the edge."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self._axes, self.boundary = axes, axes[0].boundary
        self._sources = [Constant(axis.sources()) for axis in axes]

    def forward(self, x: Tensor) -> Tensor:
        if self.boundary == "valid":
            return x
        margins = [side for axis in reversed(self._axes) for side in (axis.before, axis.after)]
        return pad(x, margins, "constant" if self.boundary == "zero" else self.boundary)

    def adjoint(self, x: Tensor) -> Tensor:
        """`x` may be longer than the extended image, which is then its first corner."""
        for dim, (axis, sources) in enumerate(zip(self._axes, self._sources, strict=True), 2):
            inside = x.narrow(dim, axis.before, axis.length)
            if self.boundary not in ("valid", "zero"):
                inside = inside.clone()
                for start, count in ((0, axis.before), (axis.before + axis.length, axis.after)):
                    copied = sources.like(x).narrow(0, start, count)
                    inside.index_add_(dim, copied, x.narrow(dim, start, count))
            x = inside
        return x
