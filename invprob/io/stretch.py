"""Grey levels for measurements, whose faint and bright parts a screen cannot show in proportion."""

from dataclasses import dataclass

import numpy as np

from invprob.io.picture import Array

# Grey levels are linear up to about this quantile of an image, and logarithmic above it.
_LINEAR_UP_TO = 0.95


@dataclass(frozen=True)
class Stretch:
    """An arcsinh curve that takes `low` to 0 and `high` to 1."""

    low: float
    high: float
    linear_width: float

    @staticmethod
    def suiting(image: Array) -> "Stretch":
        finite = image[np.isfinite(image)].astype(np.float64)
        if not finite.size:
            return Stretch(0.0, 1.0, 1.0)
        low, knee, high = np.quantile(finite, [0.001, _LINEAR_UP_TO, 1])
        return Stretch(low, high, max(knee - low, (high - low) / 100) or 1.0)

    def __call__(self, image: Array) -> Array:
        top = np.arcsinh((self.high - self.low) / self.linear_width) or 1.0
        return np.asarray(np.arcsinh((image - self.low) / self.linear_width) / top)
