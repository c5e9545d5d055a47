"""Using a Triton kernel in place of a tensor function, once it has been seen to agree with it."""

import importlib
import threading
import warnings
from collections.abc import Callable, Hashable
from typing import Any, Generic, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.func import debug_unwrap

from invprob.support.memory import is_out_of_memory
from invprob.support.tensors import tracks_gradient

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Rounding may carry one of BM3D's coefficients across its threshold; a wrong kernel does far more.
_TOLERANCE = 1e-3
# The kernels' offsets have 32 bits, and some results are three times the size of the input.
_MOST_VALUES = 2**29

_checking = threading.RLock()
# For each device on which the kernels have been given up, the reason.
failures: dict[torch.device, str] = {}


class Accelerated(Generic[_Arguments, _Result]):
    """Calls `plain`, or for CUDA tensors that need no gradient, its namesake in `module`.

    Args:
        plain: The tensor function. Its first argument is a tensor.
        module: The name of the module with the kernel, which imports Triton.
        variant: Takes a call's arguments, and returns the values for which the kernel is compiled
            anew, or None if the kernel does not serve that call.
        example: Takes those values, and returns the arguments of a small call, on the CPU.
    """

    def __init__(
        self,
        plain: Callable[_Arguments, _Result],
        module: str,
        variant: Callable[..., tuple[Hashable, ...] | None],
        example: Callable[..., tuple[Any, ...]],
    ) -> None:
        self.plain, self.example = plain, example
        self._module, self._variant = module, variant
        self._checked: set[tuple[torch.device, Hashable]] = set()

    def __call__(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        tensors = [value for value in args if isinstance(value, Tensor)]
        device = tensors[0].device
        is_served = all(triton_serves(t) and 0 < t.numel() <= _MOST_VALUES for t in tensors)
        is_served &= device not in failures
        if is_served and (variant := self._variant(*args, **kwargs)) is not None:
            try:
                # Triton launches on the current GPU, wherever the tensors are.
                with torch.cuda.device_of(tensors[0]):
                    self._check_once(device, variant)
                    return self.kernel()(*args, **kwargs)
            except Exception as error:  # A missing compiler or an old GPU fails in many ways.
                if is_out_of_memory(error):
                    raise
                _give_up(device, error)
        return self.plain(*args, **kwargs)

    def kernel(self) -> Callable[_Arguments, _Result]:
        module = importlib.import_module(self._module)
        function: Callable[_Arguments, _Result] = getattr(module, self.plain.__name__)
        return function

    def _check_once(self, device: torch.device, variant: tuple[Hashable, ...]) -> None:
        with _checking:
            if (device, variant) in self._checked:
                return
            functions: list[Callable[..., Any]] = [self.kernel(), self.plain]
            args = [a.to(device) if isinstance(a, Tensor) else a for a in self.example(*variant)]
            if not _agree(*(function(*args) for function in functions)):
                raise ArithmeticError(f"{self.plain.__name__} differs from the plain path")
            self._checked.add((device, variant))


def is_plain(tensor: Tensor) -> bool:
    """Whether a kernel that reads only its memory would lose no gradient, tangent or `vmap`."""
    if type(tensor) is not Tensor or tracks_gradient(tensor):
        return False
    is_transformed = not torch.compiler.is_compiling() and debug_unwrap(tensor) is not tensor
    return not is_transformed and unpack_dual(tensor).tangent is None


def numba_serves(tensor: Tensor) -> bool:
    """Whether the tensor is on the CPU, and NUMBA_DISABLE_JIT leaves the compiler on."""
    if not tensor.is_cpu:
        return False
    from numba.core import config

    return not getattr(config, "DISABLE_JIT", False)


def triton_serves(tensor: Tensor) -> bool:
    return tensor.is_cuda and not torch.compiler.is_compiling() and is_plain(tensor)


def _agree(found: Tensor | tuple[Tensor, ...], expected: Tensor | tuple[Tensor, ...]) -> bool:
    if isinstance(found, tuple) or isinstance(expected, tuple):
        return all(map(_agree, found, expected))
    if not expected.is_floating_point():
        return torch.equal(found, expected)
    return bool((found - expected).norm() <= _TOLERANCE * expected.norm())


def _give_up(device: torch.device, error: Exception) -> None:
    # The last line of a compiler's error is its cause.
    cause = str(error).strip().rpartition("\n")[2] or type(error).__name__
    if isinstance(error, ModuleNotFoundError) and error.name == "triton":
        cause = "Triton is missing: pip install triton"
    with _checking:
        if device in failures:
            return
        failures[device] = cause
    message = f"slower tensor operations take the place of invprob's kernels on {device} ({cause})"
    warnings.warn(message, RuntimeWarning, stacklevel=3)
