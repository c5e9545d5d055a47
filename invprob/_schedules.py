"""Parameters that change as a solver runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from invprob._errors import InputError
from invprob._tensors import PerItem, Scalar, is_zero, non_negative

# Called with the progress of the run: 0 at the first iteration, 1 at the last.
Schedule: TypeAlias = Callable[[float], PerItem]


def value_at(parameter: PerItem | Schedule, progress: float, name: str) -> Scalar:
    return non_negative(parameter(progress) if callable(parameter) else parameter, name)


@dataclass(frozen=True)
class _Geometric:
    start: Scalar
    stop: Scalar

    def __call__(self, progress: float) -> Scalar:
        value: Scalar = self.start ** (1 - progress) * self.stop**progress
        return value


def geometric(start: PerItem, stop: PerItem) -> Schedule:
    """A schedule from `start` at the first iteration to `stop` at the last, in equal ratios."""
    ends = non_negative(start, "start"), non_negative(stop, "stop")
    if any(map(is_zero, ends)):
        raise InputError("a geometric schedule cannot start or stop at 0")
    return _Geometric(*ends)
