"""Sharing a restoration's tiles and trials among threads."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from torch import Tensor

from invprob.restoration.methods.base import Method
from invprob.restoration.tasks.base import Task
from invprob.support.threads import allowed_threads, in_parallel, torch_threads

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def run_jobs(
    work: Callable[[_Job], _Result], jobs: Sequence[_Job], task: Task, method: Method, y: Tensor
) -> Iterator[_Result]:
    """`map`, with whole jobs for each thread where that is safe.

    A caller's own operator or prior may not expect threads, and a GPU gains nothing from them.
    """
    workers = min(allowed_threads(), task.most_at_once(y))
    is_safe = y.is_cpu and task.is_built_in and method.is_thread_safe
    if is_safe and (1 < workers <= len(jobs) or method.has_short_steps(y)):
        yield from in_parallel(work, jobs, workers)
        return
    with torch_threads(allowed_threads()):
        yield from map(work, jobs)
