"""Reusing the blurs that were found in a picture, when it is restored again with other settings."""

import copy
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Task

_found: ContextVar[tuple[list[Task], Iterator[int]] | None] = ContextVar("found", default=None)


@contextmanager
def reusing(found: list[Task]) -> Iterator[None]:
    """Within the block, the n-th search for a blur gives `found[n]`, or else adds its own there."""
    token = _found.set((found, itertools.count()))
    try:
        yield
    finally:
        _found.reset(token)


def identified(task: Task, seen: Observation) -> Task:
    if (state := _found.get()) is None or task.kernel_used is not None:
        return task.identified(seen)
    found, index = state[0], next(state[1])
    if index == len(found):
        found.append(task.identified(seen))
    return copy.copy(found[index])
