"""How the noise's level varies over a picture, and so should the learned prior's σ."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from invprob.restoration.observation import Observation
from invprob.sensor.light import STORED
from invprob.support.windows import segments

# The light is averaged over cells of this side, and even black has the noise of this much of it.
_CELL, _DARK = 16, 0.03
# σ has a floor, so it follows only this power of the edges' energy, between these multiples
# of the mean.
_POWER, _LEAST_ENERGY, _MOST_ENERGY = 0.7, 0.002, 4.0


@dataclass(frozen=True)
class LocalLevels:
    """In linear light a camera's variance grows with the light, and a kernel's error with edges.

    Attributes:
        brightness: The picture's mean linear light; None if it is restored in stored values.
        energy: The mean of its squared slopes.
        of_kernel: As in `Noise`.
    """

    brightness: float | None
    energy: float
    of_kernel: float

    @classmethod
    def of(cls, seen: Observation, values: Tensor) -> "LocalLevels | None":
        """None if the level is the same everywhere. `values` sample the image."""
        light, of_kernel = seen.sensor.light, seen.sensor.noise.of_kernel
        brightness = None if light == STORED else max(float(light.to_linear(values).mean()), 0)
        if not of_kernel or min(seen.y.shape[2:]) < _CELL:
            return None if brightness is None else cls(brightness, 0.0, 0.0)
        return cls(brightness, float(_energy(light.to_linear(segments(seen.y))).mean()), of_kernel)

    def factors(self, sketch: Tensor, blurred: Tensor) -> Tensor:
        """On σ, for a rough result and the data that it came from, both in linear light."""
        light = _local_mean(sketch.clamp_min(0), _CELL) + _DARK
        variance = light / (light if self.brightness is None else self.brightness + _DARK)
        if self.energy:
            energy = _local_mean(_local_mean(_energy(blurred), _CELL // 2), 1) / self.energy
            energy = interpolate(energy, variance.shape[2:]).clamp(_LEAST_ENERGY, _MOST_ENERGY)
            variance = variance.lerp(energy**_POWER, self.of_kernel)
        return interpolate(variance.sqrt(), sketch.shape[2:], mode="bilinear")


def _energy(picture: Tensor) -> Tensor:
    """The squared slopes of its grey at half the size, where noise counts for less."""
    grey = avg_pool2d(picture, 2).mean(1, keepdim=True)
    return grey.diff(dim=2)[..., 1:].square() + grey.diff(dim=3)[..., 1:, :].square()


def _local_mean(planes: Tensor, cell: int) -> Tensor:
    cells = avg_pool2d(planes, cell, ceil_mode=True)
    return avg_pool2d(cells, 3, 1, 1, count_include_pad=False)
