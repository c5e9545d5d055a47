"""Tensors that are kept in float64, and used on any device."""

from typing import Self

import torch
from torch import Tensor, nn

from invprob.support.tensors import Map, complex_dtype, has_data

# torch never hands pinned memory back to the system.
_MOST_PINNED_BYTES = 2**25


class Constant:
    """A tensor kept in full precision, and copied once to wherever it is used."""

    def __init__(self, value: Tensor) -> None:
        self.value = value
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        key = (other.device, other.real.dtype)
        if key not in self._copies:
            dtype = self.value.dtype
            if dtype.is_complex or dtype.is_floating_point:
                dtype = complex_dtype(other) if dtype.is_complex else key[1]
            if torch.compiler.is_compiling():
                return self.value.to(other.device, dtype)
            # A tensor made in inference mode could never take part in autograd later.
            with torch.inference_mode(False), torch.enable_grad():
                copy = _upload(self.value.to(dtype, copy=self.value.is_inference()), other)
            if not has_data(copy):
                return copy
            self._copies[key] = copy
        return self._copies[key]


def _upload(value: Tensor, other: Tensor) -> Tensor:
    """`value` on the device of `other`. Only from pinned memory does a copy not wait for a GPU."""
    is_small = value.is_cpu and value.nbytes <= _MOST_PINNED_BYTES and not value.requires_grad
    if is_small and other.is_cuda and has_data(other):
        return value.contiguous().pin_memory().to(other.device, non_blocking=True)
    return value.to(other.device)


class HoldsFloat64(nn.Module):
    """A module whose float64 tensors become float32 on a device that has nothing wider (MPS)."""

    def _apply(self, fn: Map, recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except TypeError:
                if tensor.dtype != torch.float64:
                    raise
                return fn(tensor.float())

        moved: Self = super()._apply(convert, recurse)  # type: ignore[no-untyped-call]
        return moved
