"""Parameters that change as a solver runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from invprob.support.errors import InputError
from invprob.support.per_item import PerItem, is_zero, non_negative
from invprob.support.tensors import Scalar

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
    """A schedule that moves β, ε, σ or the step in equal ratios as a solver runs.

    A schedule is any function of the progress p, which is 0 at the first iteration and 1 at the
    last. This one is::

        start^(1 − p) · stop^p

    Args:
        start: The value at the first iteration: a positive number, or one for each batch item.
        stop: The value at the last.

    Returns:
        The schedule, to pass in place of a number.
    """
    ends = non_negative(start, "start"), non_negative(stop, "stop")
    if any(map(is_zero, ends)):
        raise InputError("a geometric schedule cannot start or stop at 0")
    return _Geometric(*ends)
