"""How a picture's stored values relate to light. A blur mixes light, not stored values."""

from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from invprob.priors.base import Prior
from invprob.support.errors import InputError


@dataclass(frozen=True)
class Light:
    """`name` is "stored" for values that are taken as they are, "srgb", or a gamma."""

    name: str | float

    def to_linear(self, values: Tensor) -> Tensor:
        if self.name == "stored":
            return values
        if isinstance(self.name, float):
            return values.abs().pow_(self.name).copysign_(values)
        curved = values.clamp_min(0).add_(0.055).div_(1.055).pow_(2.4)
        return torch.where(values > 0.04045, curved, values / 12.92)

    def to_stored(self, linear: Tensor) -> Tensor:
        """No light is less than none, and the curves would magnify an overshoot below black."""
        if self.name == "stored":
            return linear
        linear = linear.clamp_min(0)
        if isinstance(self.name, float):
            return linear.pow_(1 / self.name)
        curved = linear.clamp_min(0.003).pow_(1 / 2.4).mul_(1.055).sub_(0.055)
        return torch.where(linear > 0.0031308, curved, 12.92 * linear)

    def slope(self, values: Tensor) -> float:
        """The root mean square of the factor by which `to_linear` scales noise."""
        rise = self.to_linear(values + 0.005) - self.to_linear(values - 0.005)
        return 1.0 if self.name == "stored" else float(rise.square().mean().sqrt() / 0.01)


# The light is averaged over cells of this side, and even black has the noise of this much of it.
_CELL, _DARK = 16, 0.03
STORED, SRGB = Light("stored"), Light("srgb")
# Where the data decide, sRGB is chosen if its cost over that of stored values is below this.
LEANINGS: dict[str | float, float] = {"auto": 0.985, "camera": 1.06}


def named_light(light: str | float) -> Light:
    """The light that a caller names. One that the data must decide starts as stored values."""
    if light in ("stored", *LEANINGS) or light == 1:
        return STORED
    if light == "srgb":
        return SRGB
    if isinstance(light, Real) and 0.2 <= float(light) <= 5:
        return Light(float(light))
    raise InputError(
        f"light must be auto, camera, stored, srgb or a gamma from 0.2 to 5, not {light!r}"
    )


def gentler_in_shadows(prior: Prior, sketch: Tensor, brightness: float) -> Prior:
    """In linear light, noise grows as the root of the light, and so should the prior's σ.

    `sketch` is a rough picture. The prior's σ holds where that is as bright as `brightness`.
    """
    cells = avg_pool2d(sketch.clamp_min(0), _CELL, ceil_mode=True)
    cells = avg_pool2d(cells, 3, 1, 1, count_include_pad=False)
    gain = ((cells + _DARK) / (max(brightness, 0) + _DARK)).sqrt()
    gain = interpolate(gain, sketch.shape[2:], mode="bilinear")
    return lambda z, sigma: gain * prior(z / gain, sigma)
