"""Compiling CPU kernels with Numba. `threads.in_parallel` runs them on several threads.

None may use `prange`, which starts a second OpenMP runtime beside torch's.
"""

import functools
import logging
import os
import pickle
import re
import sys
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core import caching, event, serialize

from invprob.support.errors import InputError

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering and fused multiply-adds, but no assumption that values are finite.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}
_IMPORT = re.compile(r"^from (invprob[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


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


class _WithChecksum(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Damaged machine code would crash the process as it is loaded."""

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        content = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(content), content

    def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
        checksum, content = stored
        if zlib.crc32(content) != checksum:
            raise ValueError("the cached code is damaged")
        return super().rebuild(context, pickle.loads(content))


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A cache only saves time, so no fault in it may stop the work."""

    _impl_class = _WithChecksum

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba stamps only the kernel's own file, yet compiles in what that takes from others.
        stamp = self._impl.locator.get_source_stamp(), _stamp_of_imports(function.__module__)
        self._cache_file = caching.IndexDataCacheFile(
            self._cache_path, self._impl.filename_base, stamp
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling damaged data can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


@functools.cache
def _stamp_of_imports(module: str) -> int:
    """A checksum of the package's files that `module` imports from, directly or through others."""
    sources, waiting = dict[str, bytes](), [module]
    while waiting:
        name = waiting.pop()
        if name not in sources and (file := getattr(sys.modules.get(name), "__file__", None)):
            sources[name] = Path(file).read_bytes()
            for parent, names in _IMPORT.findall(sources[name].decode()):
                waiting += [parent, *(f"{parent}.{each}" for each in re.findall(r"\w+", names))]
    return zlib.crc32(b"".join(sources[name] for name in sorted(sources)))


def kernel(**options: Any) -> Callable[[_Function], _Function]:
    """`numba.njit`, cached beside the source, in the user's cache, or in a temporary folder."""
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", **options}

    def decorate(function: _Function) -> _Function:
        compiled = numba.njit(**options)(function)
        if compiled is function:
            return cast(_Function, _needs_compiler)
        # Numba has no public way to choose the class of a function's cache.
        with suppress(OSError, RuntimeError):
            compiled._cache = _writable_cache(function)  # noqa: SLF001
        _NOTICE.kernels.add(compiled)
        return cast(_Function, compiled)

    return decorate


def _needs_compiler(*_: object) -> NoReturn:
    """Interpreted, a kernel would run for hours. Callers that have a tensor path take it."""
    raise InputError("this needs compiled code, which NUMBA_DISABLE_JIT forbids; unset it")


def _writable_cache(function: Callable[..., Any]) -> _Cache:
    """With a read-only install and home, it lies in a temporary folder."""
    try:
        return _Cache(function)
    except RuntimeError:
        if not hasattr(os, "getuid"):
            raise
    folder = Path(tempfile.gettempdir()) / f"invprob-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    # The cache holds code, so nobody else may be able to write there.
    if folder.lstat().st_uid != os.getuid() or folder.lstat().st_mode & 0o022:
        raise PermissionError(folder)
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        return _Cache(function)
    finally:
        config.CACHE_DIR = previous
