"""Compiling CPU kernels with Numba, and running them on torch's thread count."""

import logging
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import torch
from numba.core import event

from invprob.support.threads import set_own_count

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering and fused multiply-adds, but no assumption that values are finite.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}
# Numba's fallback threading layer aborts when two threads enter it at once.
_PARALLEL_REGION = threading.Lock()


class _CompilingNotice(event.Listener):  # type: ignore[misc]
    """Explains the first run's pause. Numba sends this event only when its cache has no answer."""

    def __init__(self) -> None:
        self.kernels: set[object] = set()
        self._is_due = True

    def on_start(self, compiling: Any) -> None:
        if self._is_due and compiling.data["dispatcher"] in self.kernels:
            self._is_due = False
            # With logging not set up, this goes to standard error.
            logging.getLogger("invprob").warning(
                "invprob: compiling CPU kernels, which takes some seconds on the first run only"
            )

    def on_end(self, compiling: Any) -> None:
        pass


_NOTICE = _CompilingNotice()
event.register("numba:compile", _NOTICE)


def kernel(**options: Any) -> Callable[[_Function], _Function]:
    """`numba.njit`, cached beside the source, in the user's cache, or in a temporary folder."""
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", **options}

    def decorate(function: _Function) -> _Function:
        compiled = numba.njit(**options)(function)
        try:
            compiled.enable_caching()
        except RuntimeError:
            _cache_in_temporary_folder(compiled)
        _NOTICE.kernels.add(compiled)
        return cast(_Function, compiled)

    return decorate


def _cache_in_temporary_folder(compiled: Any) -> None:
    """For a read-only install and home. If this fails too, each process compiles afresh."""
    if not hasattr(os, "getuid"):
        return
    config: Any = numba.config
    previous = config.CACHE_DIR
    try:
        folder = Path(tempfile.gettempdir()) / f"invprob-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        # The cache holds code, so nobody else may be able to write there.
        if folder.lstat().st_uid == os.getuid() and not folder.lstat().st_mode & 0o022:
            config.CACHE_DIR = str(folder)
            compiled.enable_caching()
    except (OSError, RuntimeError):
        pass
    finally:
        config.CACHE_DIR = previous


@contextmanager
def shared_thread_pool() -> Iterator[None]:
    """Run `prange` on as many threads as torch uses, and leave both libraries' counts alone.

    On Linux the two share one OpenMP pool, so neither spins while the other works. That is also
    why starting Numba's threads would otherwise overwrite torch's count.
    """
    config: Any = numba.config
    with _PARALLEL_REGION:
        wanted = torch.get_num_threads()
        previous = numba.get_num_threads()
        set_own_count(wanted)
        numba.set_num_threads(min(wanted, config.NUMBA_NUM_THREADS))
        try:
            yield
        finally:
            numba.set_num_threads(previous)
