"""Adam for fits of a few dozen steps, which would take less time than importing torch.optim."""

from collections.abc import Sequence

from torch import Tensor

_MEAN_DECAY, _SQUARE_DECAY = 0.7, 0.9


class Adam:
    """Changes `unknowns` in place."""

    def __init__(self, unknowns: Sequence[Tensor]) -> None:
        self._unknowns, self._count = unknowns, 0
        self._moments = [unknown.new_zeros(2, *unknown.shape) for unknown in unknowns]

    def step(self, slopes: Sequence[Tensor], rate: float) -> None:
        self._count += 1
        rate *= (1 - _SQUARE_DECAY**self._count) ** 0.5 / (1 - _MEAN_DECAY**self._count)
        for unknown, slope, (mean, square) in zip(
            self._unknowns, slopes, self._moments, strict=True
        ):
            mean.lerp_(slope, 1 - _MEAN_DECAY)
            square.lerp_(slope.square(), 1 - _SQUARE_DECAY)
            unknown.data -= rate * mean / (square.sqrt() + 1e-9)
