"""Small operations on batches of tensors, and the types that all layers share."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.func import debug_unwrap


class _PillowImage(Protocol):
    @property
    def __array_interface__(self) -> Any: ...


Array: TypeAlias = Tensor | ArrayLike | _PillowImage
Scalar: TypeAlias = float | Tensor
Map: TypeAlias = Callable[[Tensor], Tensor]


def has_data(tensor: Tensor) -> bool:
    """False while it is compiled, traced or under `vmap`, when its values cannot be read."""
    if torch.compiler.is_compiling():
        return False
    while (inner := debug_unwrap(tensor, recurse=False)) is not tensor:
        if inner.ndim > tensor.ndim:
            return False
        tensor = inner
    return tensor.untyped_storage().device.type != "meta"


def tracks_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(
        isinstance(value, Tensor) and value.requires_grad for value in values
    )


def version(tensor: Tensor) -> int:
    """How often it has been changed in place. torch does not count under inference mode."""
    return 0 if torch.compiler.is_compiling() or tensor.is_inference() else tensor._version  # noqa: SLF001


def complex_dtype(like: Tensor) -> torch.dtype:
    """At this tensor's precision. The compiler cannot trace `dtype.to_complex`."""
    return torch.promote_types(like.dtype, torch.complex64)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each batch item, shaped to broadcast over the batch."""
    return (a.conj() * b).real.sum(tuple(range(1, a.ndim)), keepdim=True)


def row_dots(a: Tensor, b: Tensor) -> Tensor:
    """(N,) for real (N, …). On a CPU, one batched product of long rows is several times slower."""
    a, b = a.flatten(1), b.flatten(1)
    return torch.stack(list(map(torch.dot, a, b))) if a.is_cpu else (a * b).sum(1)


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
