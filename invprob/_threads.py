"""Threads that each take a whole job, and so never spin while they wait for one another."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_IMPORTING_PROCESS = os.getpid()
_changing_count = threading.Lock()
# The threads that the caller allowed before `torch_threads` set them aside.
_allowed: contextvars.ContextVar[int | None] = contextvars.ContextVar("allowed", default=None)


def is_forked() -> bool:
    """In a forked child, OpenMP waits for ever for the threads that only its parent has."""
    return os.getpid() != _IMPORTING_PROCESS


def allowed_threads() -> int:
    return _allowed.get() or torch.get_num_threads()


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Give torch `count` threads, on this thread alone and for the length of the block."""
    before, token = torch.get_num_threads(), _allowed.set(allowed_threads())
    _set_own_count(1 if is_forked() else count)
    try:
        yield
    finally:
        _set_own_count(before)
        _allowed.reset(token)


def fork_safe(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """In a forked child, run `function` without OpenMP's threads."""

    @functools.wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with torch_threads(1) if is_forked() else nullcontext():
            return function(*args, **kwargs)

    return run


def _set_own_count(count: int) -> None:
    """torch also makes the count its default for new threads; another thread puts that back."""
    with _changing_count:
        if torch.get_num_threads() != count:
            with ThreadPoolExecutor(1) as other:
                default = other.submit(torch.get_num_threads).result()
                torch.set_num_threads(count)
                other.submit(torch.set_num_threads, default).result()


def in_parallel(
    work: Callable[[_Job], _Result], jobs: Sequence[_Job], workers: int
) -> Iterator[_Result]:
    """`map`, on workers in which torch has one thread and keeps no graph."""
    if min(workers, len(jobs)) <= 1:
        yield from map(work, jobs)
        return
    pool = ThreadPoolExecutor(min(workers, len(jobs)), initializer=_set_own_count, initargs=(1,))
    try:
        yield from pool.map(torch.no_grad()(work), jobs)
    finally:
        pool.shutdown(cancel_futures=True)


def _after_fork() -> None:
    """The thread that held the lock does not exist in the child."""
    global _changing_count
    _changing_count = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
