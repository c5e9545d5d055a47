"""Sharing a restoration's tiles and trials among threads."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from torch import Tensor

from invprob.priors.base import Prior
from invprob.priors.bm3d import BM3D
from invprob.priors.learned import Learned
from invprob.priors.tikhonov import Tikhonov
from invprob.priors.tv import TV
from invprob.restoration.plans import is_convex
from invprob.restoration.tasks.base import Task
from invprob.support.threads import allowed_threads, in_parallel, torch_threads

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def run_jobs(
    work: Callable[[_Job], _Result], jobs: Sequence[_Job], task: Task, prior: Prior, like: Tensor
) -> Iterator[_Result]:
    """`map`, with whole jobs for each thread where that is safe.

    A caller's own operator or prior may not expect threads, and a GPU gains nothing from them.
    """
    is_safe = like.is_cpu and task.is_built_in and _is_built_in(prior)
    # A convex prior's steps are too short to share out, even if there is only one job.
    if is_safe and (len(jobs) >= allowed_threads() or is_convex(prior)):
        yield from in_parallel(work, jobs, allowed_threads())
        return
    with torch_threads(allowed_threads()):
        yield from map(work, jobs)


def _is_built_in(prior: Prior) -> bool:
    if type(prior) is Tikhonov:
        return prior.operator is None
    return type(prior) in (TV, Learned) or (type(prior) is BM3D and prior.backend == "native")
