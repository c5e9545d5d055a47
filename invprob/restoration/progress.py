"""Reporting how far a restoration has come."""

import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias, TypeVar

Progress: TypeAlias = Callable[[int, int], None]
_Part = TypeVar("_Part")


def share(progress: Progress | None, index: int, count: int) -> Progress | None:
    """Report the progress of one of `count` equal parts as that of the whole."""
    if progress is None:
        return None
    return lambda done, total: progress(index * total + done, count * total)


class Counter:
    """Counts `runs` runs of `length` iterations, and reports from the caller's thread alone."""

    def __init__(self, progress: Progress | None, runs: int, length: int) -> None:
        self._progress, self._runs, self._length = progress, runs, length
        self._finished = self._ticks = 0
        self._thread = threading.get_ident()

    def restart(self, runs: int) -> None:
        self._runs, self._finished, self._ticks = runs, 0, 0

    def tick(self) -> None:
        if threading.get_ident() == self._thread:
            self._ticks = min(self._ticks + 1, self._length)
            self._report()

    def finish_run(self) -> None:
        self._finished, self._ticks = self._finished + 1, 0
        self._report()

    def counting(self, results: Iterable[_Part]) -> Iterator[_Part]:
        for result in results:
            self.finish_run()
            yield result

    def _report(self) -> None:
        if self._progress:
            self._progress(self._finished * self._length + self._ticks, self._runs * self._length)
