"""How long a job still needs, from its pace so far."""

import math
import time
from collections.abc import Callable

# The pace of less work than this says too little.
_LEAST_SECONDS = 1.0


class TimeLeft:
    """Called with (done, total), it returns words such as "about 20 s left", or none yet.

    The pace is measured from the first report, so that what came before it does not count.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._start, self._first, self._latest = 0.0, 0.0, math.inf

    def __call__(self, done: int, total: int) -> str:
        now, share = self._clock(), done / max(total, 1)
        if share < self._latest:
            self._start, self._first = now, share
        self._latest = share
        if now - self._start < _LEAST_SECONDS or not self._first < share < 1:
            return ""
        return f"about {_rounded((1 - share) * (now - self._start) / (share - self._first))} left"


def _rounded(seconds: float) -> str:
    if seconds < 55:
        step = 1 if seconds < 10 else 5
        return f"{step * max(round(seconds / step), 1)} s"
    return f"{round(seconds / 60)} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
