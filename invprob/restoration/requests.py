"""What a caller fixed, checked and split into one request for each picture of a batch."""

from dataclasses import dataclass

from torch import Tensor

from invprob.sensor.light import named_light
from invprob.support.checks import check_choice, check_count, check_positive
from invprob.support.errors import InputError
from invprob.support.per_item import PerItem, non_negative

_MOST_ITERATIONS = 100_000


@dataclass(frozen=True)
class Request:
    """None is chosen from the data."""

    fidelity: str = "bp"
    noise: float | None = None
    beta: float | None = None
    eps: float | None = None
    iterations: int | None = None
    tile: int | None = None
    light: str | float = "stored"
    strength: float = 1.0
    largest_noise: float = 1.0

    @property
    def is_automatic(self) -> bool:
        """Whether nothing was given whose meaning depends on the size of a pixel."""
        return self.noise is self.beta is self.eps is self.tile is None

    def __post_init__(self) -> None:
        check_choice(self.fidelity, "fidelity", ("bp", "ls"))
        named_light(self.light)
        if self.noise is not None and self.noise >= self.largest_noise:
            raise InputError(
                f"noise {self.noise:g} is more than the whole range; it is a share of white, "
                f"so did you mean {self.noise:g}/255?"
            )
        if self.beta is not None and self.strength != 1:
            raise InputError("strength is a factor on the automatic beta; give one of the two")
        for name in ("beta", "eps", "strength"):
            if getattr(self, name) is not None:
                check_positive(getattr(self, name), name)
        for name, least in (("iterations", 1), ("tile", 0)):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name, least)
        if (self.iterations or 0) > _MOST_ITERATIONS:
            raise InputError(f"iterations is limited to {_MOST_ITERATIONS:,}; a few dozen suffice")


def for_each_item(value: PerItem | None, count: int, name: str) -> list[float | None]:
    checked = None if value is None else non_negative(value, name)
    if not isinstance(checked, Tensor):
        return [checked] * count
    if len(checked) not in (1, count):
        raise InputError(f"{name} has {len(checked)} values for a batch of {count}")
    return list(checked.expand(count).tolist())
