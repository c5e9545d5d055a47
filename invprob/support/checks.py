"""Checking the tensors, shapes and numbers that callers pass."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invprob.support.arrays import plain_array
from invprob.support.errors import InputError
from invprob.support.tensors import Array, has_data

_postponed: ContextVar[list[tuple[Tensor, Callable[[], None]]] | None] = ContextVar(
    "postponed", default=None
)


@contextmanager
def checks_at_the_end() -> Iterator[None]:
    """Within the block, `on_fault` does not wait for a GPU. All its flags are read at the end."""
    waiting: list[tuple[Tensor, Callable[[], None]]] = []
    token = _postponed.set(waiting)
    try:
        yield
    finally:
        _postponed.reset(token)
    faults = torch.stack([flag for flag, _ in waiting]).tolist() if waiting else []
    for _, report in itertools.compress(waiting, faults):
        report()


def on_fault(flag: Tensor, report: Callable[[], None]) -> None:
    """Call `report`, which raises or warns, if the 0-d `flag` is true."""
    if not has_data(flag):
        return
    if not flag.is_cpu and (waiting := _postponed.get()) is not None:
        waiting.append((flag, report))
    elif flag:
        report()


def check_finite(tensor: Tensor, name: str) -> None:
    # On a CPU, a sum is one pass with no temporary; only a suspicious one is looked at closely.
    if not has_data(tensor) or (tensor.is_cpu and tensor.detach().sum().isfinite()):
        return
    count = (~tensor.isfinite()).sum()

    def report() -> None:
        raise InputError(f"{name} has {int(count)} NaN or infinite values; replace them")

    on_fault(count > 0, report)


def check_batch(
    tensor: Tensor, name: str, shape: tuple[int, ...] | None = None, *, complex_ok: bool = False
) -> None:
    """Require a float32 or float64 tensor (B, C, *shape); any (B, C, H, W) without a shape."""
    if not isinstance(tensor, Tensor):
        raise InputError(f"{name} must be a torch tensor, not {type(tensor).__name__}")
    if tensor.ndim != 4 if shape is None else tensor.shape[2:] != shape:
        wanted = ", ".join(map(str, shape or "HW"))
        raise InputError(f"{name} has shape {tuple(tensor.shape)}; expected (B, C, {wanted})")
    dtype = tensor.real.dtype if complex_ok else tensor.dtype
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"{name} has dtype {tensor.dtype}; convert it to float32 or float64")


def check_signals(tensor: Tensor, name: str, *, complex_ok: bool = False) -> None:
    """As `check_batch`, for a batch of signals, images or stacks of any size."""
    has_space = isinstance(tensor, Tensor) and 3 <= tensor.ndim <= 5
    check_batch(tensor, name, tensor.shape[2:] if has_space else None, complex_ok=complex_ok)


def check_counts(own: Tensor, what: str, batch: Tensor, name: str) -> None:
    """Require that an operator's `own` tensor (B, C, …) suits the batch's items and channels."""
    for count, found, axis in zip(own.shape, batch.shape, ("items", "channels"), strict=False):
        if count != found and 1 not in (count, found):
            raise InputError(f"there are {what} for {count} {axis}, and {name} has {found}")


def check_count(value: Any, name: str, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_positive(value: Any, name: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def check_choice(value: object, name: str, choices: Sequence[object]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}")


def image_shape(shape: Sequence[int]) -> tuple[int, int]:
    if not isinstance(shape, Sequence) or len(shape) != 2:
        raise InputError(f"shape must be the (H, W) of the image, not {shape!r}")
    return check_count(shape[0], "height"), check_count(shape[1], "width")


def signal_shape(shape: Sequence[int]) -> tuple[int, ...]:
    if not isinstance(shape, Sequence) or not 1 <= len(shape) <= 3:
        raise InputError(f"shape must be (N,), (H, W) or (D, H, W), not {shape!r}")
    return tuple(check_count(side, "each side of shape") for side in shape)


def sides(shape: Sequence[int]) -> str:
    """A shape as messages show it: 3×4."""
    return "×".join(map(str, shape))


def as_real(array: Array, name: str) -> Tensor:
    """A finite float64 copy on the CPU."""
    if isinstance(array, Tensor):
        array = array.detach().cpu()
        array = (array.double() if array.is_floating_point() else array).numpy()
    values = plain_array(array, name)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {values.dtype}")
    copy = torch.from_numpy(np.array(values, np.float64, order="C"))
    check_finite(copy, name)
    return copy


def as_plane(array: Array, name: str) -> Tensor:
    """`as_real`, in two dimensions. Leading axes of length 1 are dropped."""
    values = as_real(array, name)
    if values.ndim < 2 or values.numel() == 0 or math.prod(values.shape[:-2]) != 1:
        raise InputError(f"{name} must be two-dimensional, but has shape {tuple(values.shape)}")
    return values.reshape(values.shape[-2:])
