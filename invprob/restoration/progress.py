"""Reporting how far a restoration has come."""

import threading
from collections.abc import Callable
from typing import TypeAlias

Progress: TypeAlias = Callable[[int, int], None]
_STEPS = 1000


def share(progress: Progress | None, index: int, count: int) -> Progress | None:
    """Report the progress of one of `count` equal parts as that of the whole."""
    if progress is None:
        return None
    return lambda done, total: progress(index * total + done, count * total)


class Counter:
    """The share that is `done` of a call on so many `items`. Only the caller's thread reports."""

    def __init__(self, progress: Progress | None = None, items: int = 1) -> None:
        self._progress, self._thread = progress, threading.get_ident()
        self.items, self.done = items, 0.0

    def reach(self, done: float) -> None:
        if self._progress and threading.get_ident() == self._thread:
            self.done = min(max(done, self.done), 1)
            self._progress(round(_STEPS * self.done), _STEPS)
