"""Reporting how far a restoration has come."""

import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias, TypeVar

Progress: TypeAlias = Callable[[int, int], None]
_Part = TypeVar("_Part")
# The steps in which one run is reported.
_STEPS = 100


def share(progress: Progress | None, index: int, count: int) -> Progress | None:
    """Report the progress of one of `count` equal parts as that of the whole."""
    if progress is None:
        return None
    return lambda done, total: progress(index * total + done, count * total)


class Counter:
    """Counts `runs` runs of a solver, and reports from the caller's thread alone."""

    def __init__(self, progress: Progress | None, runs: int) -> None:
        self._progress, self._thread = progress, threading.get_ident()
        self.restart(runs)

    def restart(self, runs: int) -> None:
        self._runs, self._finished, self._done = runs, 0, 0.0

    def ticker(self, length: int) -> Callable[[], None]:
        """What to call after each iteration of a run that has about `length` of them."""

        def tick() -> None:
            if threading.get_ident() == self._thread:
                self._done = min(self._done + 1 / length, 1)
                self._report()

        return tick

    def finish_run(self) -> None:
        self._finished, self._done = self._finished + 1, 0.0
        self._report()

    def counting(self, results: Iterable[_Part]) -> Iterator[_Part]:
        for result in results:
            self.finish_run()
            yield result

    def _report(self) -> None:
        if self._progress:
            self._progress(round(_STEPS * (self._finished + self._done)), _STEPS * self._runs)
