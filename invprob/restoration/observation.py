"""What is known of one picture before it is restored."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from invprob.sensor.model import Sensor
from invprob.support.tensors import as_channels
from invprob.support.windows import Window

# Noise below this share of the contrast is no noise.
_NEGLIGIBLE = 1e-4
# The contrast that a flat picture is given. It is low, so that a prior leaves its level alone.
_FLAT = 0.1


@dataclass(frozen=True)
class Observation:
    """`y` is a batch of one, (1, C, *space), in stored values. A photograph's white is 1.

    `known` is false where a value is left out of the fit; `y` holds a smooth guess there.
    `sample` holds some values of a rough solution, which set the scale of the prior.
    """

    y: Tensor
    known: Tensor | None = None
    sensor: Sensor = field(default_factory=Sensor)
    sample: Tensor | None = None

    @property
    def gaps(self) -> float:
        """The share of the values that are left out."""
        known = self.known
        return 0.0 if known is None else 1 - int(known.count_nonzero()) / known.numel()

    @property
    def contrast(self) -> float:
        return contrast_of(self.values)

    @property
    def values(self) -> Tensor:
        return sample_of(self.y) if self.sample is None else self.sample

    def is_noisier_than(self, level: float) -> bool:
        return self.sensor.noise.largest > max(level, _NEGLIGIBLE * self.contrast)

    def within(self, window: Window) -> "Observation":
        known = None if self.known is None else self.known[(..., *window)]
        return dataclasses.replace(self, y=self.y[(..., *window)], known=known)

    def leaving_out(self, unexplained: Tensor | None) -> "Observation":
        if unexplained is None:
            return self
        known = ~unexplained if self.known is None else self.known & ~unexplained
        return dataclasses.replace(self, known=known)

    def with_sensor(self, **changes: Any) -> "Observation":
        return dataclasses.replace(self, sensor=dataclasses.replace(self.sensor, **changes))


def sample_of(image: Tensor) -> Tensor:
    """Some tens of thousands of its values."""
    stride = math.isqrt(image.numel() // 50_000) + 1
    return as_channels(image)[..., ::stride, ::stride].flatten()


def contrast_of(values: Tensor) -> float:
    """About 1 for a photograph that uses its range."""
    low, high = values.quantile(values.new_tensor([0.001, 0.999])).tolist()
    # A few stars on an empty sky still set the scale.
    spread = max(float(high - low), float(values.max() - values.min()) / 20)
    return spread / 0.85 if spread > 64 * torch.finfo(values.dtype).eps * abs(high) else _FLAT
