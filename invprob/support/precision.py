"""Keeping float32 products in float32, whatever shortcuts the caller has allowed torch.

TF32 rounds each factor to 10 bits, and an inverse amplifies that. torch's switches belong to the
whole process, so the first thread to need them turns them off and the last to leave puts them back.
"""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext, suppress
from typing import Any, ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_backends: Any = torch.backends
_PRODUCTS = (_backends.cuda.matmul, _backends.mkldnn.matmul)
_CUDNN = (_backends.cudnn.conv, _backends.cudnn.rnn)
_REDUCED = ("tf32", "bf16")


class _FullPrecision:
    """A context manager that any number of threads may be inside, each any number of times."""

    def __init__(self) -> None:
        self._holders, self._undo = 0, ExitStack()
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if _PRODUCTS[0].fp32_precision in _REDUCED or _PRODUCTS[1].fp32_precision in _REDUCED:
                older = torch.get_float32_matmul_precision, torch.set_float32_matmul_precision
                self._turn_off(_PRODUCTS, *older, "highest")
            # cuDNN has TF32 on by default, which is no reason to touch it where no GPU is in use.
            if torch.cuda.is_initialized() and _CUDNN[0].fp32_precision in _REDUCED:
                self._turn_off(_CUDNN, lambda: _backends.cudnn.allow_tf32, _allow_cudnn_tf32, False)
            if _backends.mkldnn.conv.fp32_precision in _REDUCED:
                self._undo.callback(_restorer(_backends.mkldnn.conv))
                _backends.mkldnn.conv.fp32_precision = "ieee"
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()

    def _turn_off(
        self,
        switches: Sequence[Any],
        read: Callable[[], Any],
        write: Callable[[Any], None],
        off: Any,
    ) -> None:
        """torch has an older switch for the same thing, and reading it raises if they disagree."""
        for switch in switches:
            self._undo.callback(_restorer(switch))
        with suppress(RuntimeError):
            self._undo.callback(write, read())
            write(off)
        for switch in switches:
            switch.fp32_precision = "ieee"


def _allow_cudnn_tf32(allowed: bool) -> None:
    _backends.cudnn.allow_tf32 = allowed


def _restorer(switch: Any) -> Callable[[], None]:
    precision = switch.fp32_precision

    def restore() -> None:
        # A switch at "none" follows torch's general one, and should go on doing so.
        switch.fp32_precision = "none"
        if switch.fp32_precision != precision:
            switch.fp32_precision = precision

    return restore


full_precision = _FullPrecision()

if hasattr(os, "register_at_fork"):
    # The thread that held the lock does not exist in the child.
    os.register_at_fork(after_in_child=full_precision.renew_lock)


def without_autocast(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run `function` in its tensors' own precision: an inverse amplifies 16-bit rounding.

    That turns off TF32 products and convolutions too.
    """

    @functools.wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        for device in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return run(*args, **kwargs)
        # The compiler cannot trace a lock, and its code runs later in any case.
        with nullcontext() if torch.compiler.is_compiling() else full_precision:
            return function(*args, **kwargs)

    return run
