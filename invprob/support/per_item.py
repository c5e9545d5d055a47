"""Settings that are one number, or one for each item of a batch."""

import functools
import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.support.constants import Constant
from invprob.support.errors import InputError
from invprob.support.tensors import Scalar, has_data

PerItem: TypeAlias = float | Tensor | Sequence[float] | NDArray[Any]


def non_negative(value: PerItem, name: str) -> Scalar:
    """A float, or a tensor with one value for each batch item (or one for all)."""
    if isinstance(value, Real):
        if not 0 <= float(value) < math.inf:
            raise InputError(f"{name} must be finite and not negative, not {value}")
        return float(value)
    if isinstance(value, Tensor) and hasattr(value, "host_values"):
        return value.reshape(-1)
    values = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, np.float64))
    if values.ndim and values.numel() != len(values):
        raise InputError(f"{name} must be a number or one value per item, not {values.shape}")
    # Reading a value on a GPU would stall every iteration.
    if values.is_cpu and has_data(values) and not ((values >= 0) & values.isfinite()).all():
        raise InputError(f"{name} must be finite and not negative, not {values.tolist()}")
    return values.reshape(-1)


def per_item(value: PerItem, like: Tensor, name: str) -> Scalar:
    """`value` as a float, or as a tensor that broadcasts over the batch `like`."""
    checked = non_negative(value, name)
    if not isinstance(checked, Tensor):
        return checked
    if len(checked) not in (1, len(like)) and len(like) != 1:
        raise InputError(f"{name} has {len(checked)} values for a batch of {len(like)}")
    host = on_host(value if isinstance(value, Tensor) else checked)
    if checked.is_cpu and not like.is_cpu and isinstance(host, Tensor):
        checked = _remembered(tuple(checked.tolist())).like(like)
    shaped = checked.to(like.device, like.real.dtype).reshape(-1, *[1] * (like.ndim - 1))
    if isinstance(host, Tensor):
        vars(shaped)["host_values"] = host
    return shaped


def on_host(value: Scalar) -> Scalar | None:
    """A float, or the values (B,) on the CPU; None if reading them would stall a device.

    `per_item` notes them on the copy that it uploads. Values that are being learned have none.
    """
    if not isinstance(value, Tensor):
        return value
    is_readable = value.is_cpu and has_data(value) and not value.requires_grad
    found: Tensor | None = getattr(value, "host_values", value.flatten() if is_readable else None)
    return found


def combined(function: Callable[..., Scalar], like: Tensor, *values: Scalar) -> Scalar:
    """`function` of per-item values, computed on the host if they are all known there."""
    hosts = [on_host(value) for value in values]
    if any(host is None for host in hosts):
        return function(*(per_item(value, like, "a setting") for value in values))
    return per_item(function(*hosts), like, "a setting")


@functools.lru_cache(maxsize=32)
def _remembered(values: tuple[float, ...]) -> Constant:
    """A solver asks for the same values in every iteration, and one copy to its device will do."""
    return Constant(torch.tensor(values, dtype=torch.float64, device="cpu"))


def match_batch(batch: Tensor, *values: Scalar) -> Tensor:
    """Repeat a batch of one so that each of the per-item `values` has its own item."""
    size = max((len(value) for value in values if isinstance(value, Tensor)), default=1)
    return batch.expand(size, *batch.shape[1:]) if len(batch) == 1 else batch


def item_values(value: Scalar, like: Tensor) -> Tensor:
    """The result of `per_item` as a tensor (B, 1, …, 1)."""
    shape = (len(like), *[1] * (like.ndim - 1))
    if isinstance(value, Tensor):
        return value.expand(shape).contiguous()
    return like.real.new_full(shape, value)


def is_zero(value: Scalar) -> bool:
    return not isinstance(value, Tensor) and value == 0
