"""The steps that the network is trained for: z = x + A†ε(y − Ax), then x = f(z, σ)."""

from dataclasses import dataclass
from typing import NamedTuple

CALLS = 4


class Step(NamedTuple):
    sigma: float
    eps: float


@dataclass(frozen=True)
class Schedule:
    """σ falls in equal ratios from `first` to `last`, and ε = `loading`·(noise / σ)².

    So σ is the error that is left in x, and ε weighs it against the noise as a Wiener filter
    would. `first` and `last` are (floor, slope): σ = floor + slope·noise on the 0–255 scale.
    Noise below `least_noise` counts as that much. It is all for a kernel that sums to 1.
    """

    first: tuple[float, float]
    last: tuple[float, float]
    loading: float
    least_noise: float
    # Whether the steps start from a quick restoration with total variation.
    follows_tv: bool = False

    def steps(self, noise: float, contrast: float = 1.0, calls: int = CALLS) -> list[Step]:
        """For noise of this deviation in an image whose values span about `contrast`."""
        level = max(255 * noise / contrast, self.least_noise)
        first, last = (floor + slope * level for floor, slope in (self.first, self.last))
        sigmas = [last * (first / last) ** (k / max(calls - 1, 1)) for k in reversed(range(calls))]
        return [Step(s * contrast / 255, self.loading * (level / s) ** 2) for s in sigmas]


# Fitted on patches of the training and tuning pictures.
DEBLUR = Schedule(first=(42, 4), last=(2.8, 0.9), loading=0.46, least_noise=0.15, follows_tv=True)
UPSCALE = Schedule(first=(52, 8), last=(4, 1.2), loading=0.4, least_noise=0.15)
INPAINT = Schedule(first=(55, 0.8), last=(3, 0.6), loading=0.07, least_noise=0.1)
