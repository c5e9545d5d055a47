"""Parameters that change as a solver runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import nn

from invprob.support.errors import InputError
from invprob.support.per_item import PerItem, is_zero, non_negative
from invprob.support.tensors import Scalar

# Called with the progress of the run: 0 at the first iteration, 1 at the last.
Schedule: TypeAlias = Callable[[float], PerItem]


def value_at(parameter: PerItem | Schedule, progress: float, name: str) -> Scalar:
    return non_negative(parameter(progress) if callable(parameter) else parameter, name)


def as_schedule(parameter: Any) -> Any:
    """A list of tensors has one for each iteration. Anything else is left as it is."""
    is_list = isinstance(parameter, list | tuple | nn.ParameterList) and len(parameter) > 0
    return InTurn(parameter) if is_list and all(map(torch.is_tensor, parameter)) else parameter


@dataclass(frozen=True)
class InTurn:
    """Each of the `values` for an equal share of the run."""

    values: Any

    def __call__(self, progress: float) -> Any:
        return self.values[min(int(progress * len(self.values)), len(self.values) - 1)]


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
