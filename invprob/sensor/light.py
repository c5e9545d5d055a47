"""The tone curve: how stored values relate to light. It serves arrays as well as tensors."""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeVar

from invprob.support.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

_Values = TypeVar("_Values")


@dataclass(frozen=True)
class Light:
    """`name` is "stored" for values that are taken as they are, "srgb", or a gamma."""

    name: str | float

    def to_linear(self, values: _Values) -> _Values:
        v: Any = values
        if isinstance(self.name, float):
            v = v.clip(0) ** self.name - (-v).clip(0) ** self.name
        elif self.name == "srgb":
            v = _joined(v, 0.04045, v / 12.92, ((v.clip(0) + 0.055) / 1.055) ** 2.4)
        linear: _Values = v
        return linear

    def to_stored(self, linear: _Values) -> _Values:
        """No light is less than none, and the curves would magnify an overshoot below black."""
        v: Any = linear
        if isinstance(self.name, float):
            v = v.clip(0) ** (1 / self.name)
        elif self.name == "srgb":
            v = _joined(v, 0.0031308, 12.92 * v.clip(0), 1.055 * v.clip(0.003) ** (1 / 2.4) - 0.055)
        stored: _Values = v
        return stored

    def slope(self, values: "Tensor") -> "Tensor":
        """For each item, the root mean square of the factor by which `to_linear` scales noise."""
        if self.name == "stored":
            return values.new_ones(len(values))
        rise = self.to_linear(values + 0.005) - self.to_linear(values - 0.005)
        return rise.flatten(1).square().mean(1).sqrt() / 0.01


def _joined(values: Any, knee: float, below: Any, above: Any) -> Any:
    if hasattr(values, "where"):
        return above.where(values > knee, below)
    return above * (values > knee) + below * (values <= knee)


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
