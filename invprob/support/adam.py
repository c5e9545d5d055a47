"""Adam for fits of a few dozen steps, which would take less time than importing torch.optim."""

from collections.abc import Sequence

import torch
from torch import Tensor

_MEAN_DECAY, _SQUARE_DECAY = 0.7, 0.9


class Adam:
    """Changes `unknowns` in place. Along its `shared_axes`, a tensor's steps have one scale."""

    def __init__(self, unknowns: list[Tensor], shared_axes: Sequence[Sequence[int]] = ()) -> None:
        self._unknowns = [unknown.requires_grad_() for unknown in unknowns]
        self._axes, self._count = shared_axes or [()] * len(unknowns), 0
        self._moments = [unknown.new_zeros(2, *unknown.shape) for unknown in unknowns]

    def step(self, cost: Tensor, rate: float) -> None:
        self._count += 1
        rate *= (1 - _SQUARE_DECAY**self._count) ** 0.5 / (1 - _MEAN_DECAY**self._count)
        slopes = torch.autograd.grad(cost, self._unknowns)
        parts = zip(self._unknowns, slopes, self._moments, self._axes, strict=True)
        for unknown, slope, (mean, square), axes in parts:
            mean.lerp_(slope, 1 - _MEAN_DECAY)
            squared = slope.square().mean(tuple(axes), keepdim=True) if axes else slope.square()
            square.lerp_(squared.expand_as(square), 1 - _SQUARE_DECAY)
            unknown.data -= rate * mean / (square.sqrt() + 1e-12)
