"""Threads that each take a whole job, and so never spin while they wait for one another."""

import contextvars
import ctypes
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from invprob.support.forks import is_forked

_Arguments = ParamSpec("_Arguments")
_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_changing_count = threading.Lock()
# By their sizes. Starting threads anew would cost a fifth of a network's pass.
_idle_pools: dict[int, list[ThreadPoolExecutor]] = {}
# The threads that the caller allowed before `torch_threads` set them aside.
_allowed: contextvars.ContextVar[int | None] = contextvars.ContextVar("allowed", default=None)


def allowed_threads() -> int:
    return _allowed.get() or torch.get_num_threads()


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Give torch `count` threads, on this thread alone and for the length of the block."""
    before, token = torch.get_num_threads(), _allowed.set(allowed_threads())
    set_own_count(1 if is_forked() else count)
    try:
        yield
    finally:
        set_own_count(before)
        _allowed.reset(token)


def fork_safe(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """In a forked child, run `function` without OpenMP's threads."""

    @functools.wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with (
            torch_threads(1) if not torch.compiler.is_compiling() and is_forked() else nullcontext()
        ):
            return function(*args, **kwargs)

    return run


def set_own_count(count: int) -> None:
    """Set torch's thread count for this thread, and leave the default of new threads alone."""
    if torch.get_num_threads() == count:
        return
    for setter in _per_thread_setters():
        setter(count)
    if torch.get_num_threads() != count:
        # torch's own call changes the default too, so another thread puts that back at once.
        with _changing_count, ThreadPoolExecutor(1) as other:
            default = other.submit(torch.get_num_threads).result()
            torch.set_num_threads(count)
            other.submit(torch.set_num_threads, default).result()


@functools.cache
def _per_thread_setters() -> list[Callable[[int], object]]:
    """Those of the OpenMP and MKL that torch is linked to, where the system lets us find them."""
    library = ctypes.CDLL(torch._C.__file__)  # noqa: SLF001
    names = ("omp_set_num_threads", "MKL_Set_Num_Threads_Local")
    return [getattr(library, name) for name in names if hasattr(library, name)]


def in_parallel(
    work: Callable[[_Job], _Result], jobs: Sequence[_Job], workers: int
) -> Iterator[_Result]:
    """`map`, on workers in which torch has one thread and keeps no graph."""
    if min(workers, len(jobs)) <= 1:
        yield from map(work, jobs)
        return
    idle = _idle_pools.setdefault(count := min(workers, len(jobs)), [])
    try:
        pool = idle.pop()
    except IndexError:
        pool = ThreadPoolExecutor(count, initializer=set_own_count, initargs=(1,))
    pending = deque(pool.submit(torch.no_grad()(work), job) for job in jobs)
    try:
        while pending:
            yield pending[0].result()
            pending.popleft()
    finally:
        wait([future for future in pending if not future.cancel()])
        idle.append(pool)


def in_chunks(work: Callable[..., Tensor], size: int, *batches: Tensor) -> Tensor:
    """`work(*batches)`, for a function that treats the items of its batches apart.

    A CPU's threads take `size` items at a time, which stay in the cache. A GPU takes them all.
    """
    if not batches[0].is_cpu:
        return work(*batches)
    chunks = list(zip(*(batch.split(max(size, 1)) for batch in batches), strict=True))
    return torch.cat(list(in_parallel(lambda chunk: work(*chunk), chunks, allowed_threads())))


def _after_fork() -> None:
    """Neither the thread that held the lock nor the pools' threads exist in the child."""
    global _changing_count
    _idle_pools.clear()
    _changing_count = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
