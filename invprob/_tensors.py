"""Checking and converting the tensors and numbers that callers pass."""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from numbers import Integral, Real
from typing import Any, ParamSpec, Protocol, Self, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from invprob._arrays import plain_array
from invprob._errors import InputError
from invprob._precision import full_precision


class _PillowImage(Protocol):
    @property
    def __array_interface__(self) -> Any: ...


Array: TypeAlias = Tensor | ArrayLike | _PillowImage
Scalar: TypeAlias = float | Tensor
PerItem: TypeAlias = float | Tensor | Sequence[float] | NDArray[Any]
Map: TypeAlias = Callable[[Tensor], Tensor]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# torch never hands pinned memory back to the system.
_MOST_PINNED_BYTES = 2**25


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


def has_data(tensor: Tensor) -> bool:
    """False for the meta and fake tensors of tracing, whose values cannot be read."""
    return tensor.untyped_storage().device.type != "meta"


def tracks_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(
        isinstance(value, Tensor) and value.requires_grad for value in values
    )


def version(tensor: Tensor) -> int:
    """How often it has been changed in place. torch does not count under inference mode."""
    return 0 if tensor.is_inference() else tensor._version  # noqa: SLF001


def check_finite(tensor: Tensor, name: str) -> None:
    # A sum is one pass with no temporary; only a suspicious one is looked at closely.
    if has_data(tensor) and not tensor.detach().sum().isfinite():
        count = int((~tensor.isfinite()).sum())
        if count:
            raise InputError(f"{name} has {count} NaN or infinite values; replace them")


def check_batch(
    tensor: Tensor, name: str, shape: tuple[int, ...] | None = None, *, complex_ok: bool = False
) -> None:
    """Require a float32 or float64 tensor (B, C, *shape); any (B, C, H, W) without a shape."""
    if not isinstance(tensor, Tensor):
        raise InputError(f"{name} must be a torch tensor, not {type(tensor).__name__}")
    if tensor.ndim != 4 if shape is None else tensor.shape[2:] != shape:
        wanted = ", ".join(map(str, shape or "HW"))
        raise InputError(f"{name} has shape {tuple(tensor.shape)}; expected (B, C, {wanted})")
    dtype = tensor.dtype.to_real() if complex_ok else tensor.dtype
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"{name} has dtype {tensor.dtype}; convert it to float32 or float64")


def check_signals(tensor: Tensor, name: str, *, complex_ok: bool = False) -> None:
    """As `check_batch`, for a batch of signals, images or stacks of any size."""
    has_space = isinstance(tensor, Tensor) and 3 <= tensor.ndim <= 5
    check_batch(tensor, name, tensor.shape[2:] if has_space else None, complex_ok=complex_ok)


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


def non_negative(value: PerItem, name: str) -> Scalar:
    """A float, or a tensor with one value for each batch item (or one for all)."""
    if isinstance(value, Real):
        if not 0 <= float(value) < math.inf:
            raise InputError(f"{name} must be finite and not negative, not {value}")
        return float(value)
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
    if checked.is_cpu and not like.is_cpu and has_data(checked) and not checked.requires_grad:
        checked = _remembered(tuple(checked.tolist())).like(like)
    return checked.to(like.device, like.dtype.to_real()).reshape(-1, *[1] * (like.ndim - 1))


@functools.lru_cache(maxsize=32)
def _remembered(values: tuple[float, ...]) -> "Constant":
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


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each batch item, shaped to broadcast over the batch."""
    return (a.conj() * b).real.sum(tuple(range(1, a.ndim)), keepdim=True)


def descend(x: Tensor, step: Scalar, gradient: Tensor) -> Tensor:
    """x − step·gradient, in one pass."""
    if isinstance(step, Tensor):
        return torch.addcmul(x, step, gradient, value=-1)
    return torch.sub(x, gradient, alpha=step)


def white_probe(like: Tensor) -> Tensor:
    """Fixed unit noise. A common seed might repeat the noise that a caller has simulated."""
    rng = torch.Generator().manual_seed(0x1B9C_47E3)
    dtype = torch.complex64 if like.is_complex() else torch.float32
    noise = torch.randn(like.shape, generator=rng, dtype=dtype, device="cpu").to(like)
    return noise * 2**0.5 if like.is_complex() else noise


def as_channels(batch: Tensor) -> Tensor:
    """A complex batch with its real and imaginary parts as channels. A real one is unchanged."""
    return torch.cat([batch.real, batch.imag], 1) if batch.is_complex() else batch


def norms(batch: Tensor) -> Tensor:
    norm: Tensor = torch.linalg.vector_norm(batch, dim=tuple(range(1, batch.ndim)))
    return norm


class Constant:
    """A tensor kept in full precision, and copied once to wherever it is used."""

    def __init__(self, value: Tensor) -> None:
        self.value = value
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        key = (other.device, other.dtype.to_real())
        if key not in self._copies:
            dtype = self.value.dtype
            if dtype.is_complex or dtype.is_floating_point:
                dtype = key[1].to_complex() if dtype.is_complex else key[1]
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
