"""A stand-in for a GPU: it computes on the CPU, and counts what a real one would be asked to do.

A launch is one operation of torch that is not a view or an allocation, or one Triton kernel. Its
bytes are those of its inputs and outputs, each once. A synchronisation is an operation whose
result the host has to wait for, or a copy in either direction, except one from pinned memory.
"""

import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from invprob.support import accelerated

# torch can route this kind of device without a driver. The index sets it apart from true `meta`.
DEVICE = torch.device("meta", 1)

_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
_WAITS = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}


@dataclass
class Counts:
    """`launches` are by operation, and `waits` by the line of invprob that causes them."""

    launches: Counter[str] = field(default_factory=Counter)
    waits: Counter[str] = field(default_factory=Counter)
    bytes: int = 0

    def launch(self, name: str, values: Any) -> None:
        self.launches[name] += 1
        self.bytes += sum(_size(v) for v in tree_leaves(values) if isinstance(v, Tensor))

    def wait(self) -> None:
        frames = ((f.f_globals.get("__name__", ""), n) for f, n in traceback.walk_stack(None))
        ours = (f"{name}:{line}" for name, line in frames if name.startswith("invprob."))
        self.waits[next(ours, "the caller")] += 1


def _size(tensor: Tensor) -> int:
    """A view that repeats values, such as a broadcast, is no larger than the memory it spans."""
    span = 1 + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return max(min(tensor.numel(), span), 0) * tensor.element_size()


class OnDevice(Tensor):
    """A tensor of `DEVICE`. `held` has its values; or is `meta`, if only the counts are wanted."""

    held: Tensor
    is_cuda, is_meta = True, False
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]  # noqa: SLF001

    def __new__(cls, held: Tensor) -> "OnDevice":
        layout = held.shape, held.stride(), held.storage_offset()
        new = Tensor._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=DEVICE)  # noqa: SLF001
        new.held = held
        return new

    @classmethod
    def __torch_dispatch__(cls, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return _run(Counts(), op, args, kwargs or {})

    def untyped_storage(self) -> torch.UntypedStorage:
        return torch.UntypedStorage()

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone().requires_grad_(self.requires_grad)


def _run(counts: Counts, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    tensors = [value for value in tree_leaves((args, kwargs)) if isinstance(value, Tensor)]
    there = [tensor for tensor in tensors if isinstance(tensor, OnDevice)]
    target, name = kwargs.get("device"), op.overloadpacket.__name__
    if not there and target != DEVICE:
        return op(*args, **kwargs)
    stays = target in (None, DEVICE)
    crosses = not stays or any(t.ndim and not isinstance(t, OnDevice) for t in tensors)
    indexes = name.startswith(("index", "_index_put")) and name not in ("index_select", "index_add")
    if crosses and not (indexes or name in ("_to_copy", "copy_") or name.startswith("new_")):
        raise RuntimeError(f"{op} was given tensors of two devices")
    masks = indexes and any(getattr(i, "dtype", None) == torch.bool for i in tree_leaves(args[1]))
    is_queued = kwargs.get("non_blocking") and hasattr(args[0], "is_as_if_pinned")
    if (crosses and not is_queued and not name.startswith("new_")) or masks or name in _WAITS:
        counts.wait()

    inner, options = tree_map_only(OnDevice, lambda tensor: tensor.held, (args, kwargs))
    if is_hollow := any(tensor.held.is_meta for tensor in there):
        inner, options = tree_map_only(Tensor, lambda tensor: tensor.to("meta"), (inner, options))
    if target == DEVICE:
        options["device"] = "meta" if is_hollow else "cpu"
    if torch.are_deterministic_algorithms_enabled() and _is_refused(op, name):
        raise RuntimeError(f"{op} does not have a deterministic implementation")
    if name == "convolution" and inner[0].dtype == torch.float16:
        # A GPU adds up in float32 too, and most CPUs are very slow at half precision.
        result = op(*tree_map_only(Tensor, Tensor.float, inner), **options).half()
    else:
        result = op(*inner, **options)
    if name == "_conj":  # A GPU makes this view real before it uses it.
        result = result.resolve_conj()
    if name == "_conj" or not (op.is_view or name in _FREE or torch.Tag.inplace_view in op.tags):
        counts.launch(name, (() if name.startswith("new_") else tensors, result))
    if torch.Tag.inplace_view in op.tags:
        args[0].data = OnDevice(result)
    if name.endswith("_"):
        return None if result is None else args[0]
    if "out" in kwargs:
        return kwargs["out"]
    return tree_map_only(Tensor, OnDevice, result) if stays else result


def _is_refused(op: Any, name: str) -> bool:
    """What CUDA refuses in deterministic mode, of the operations that need no gradient."""
    has_indices = name in ("median", "nanmedian") and op._overloadname != "default"  # noqa: SLF001
    return has_indices or name in ("histc", "kthvalue", "put_")


class _Counting(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.counts = counts

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _run(self.counts, op, args, kwargs or {})


class _WithoutDriver(TorchFunctionMode):
    """torch drops the numbers that it is to put on a `meta` device, and needs a driver to pin."""

    def __torch_function__(self, call: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if call is Tensor.new_tensor and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if call in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return call(*args, **kwargs | {"device": None}).to(DEVICE)
        if call is Tensor.pin_memory:
            (pinned := args[0].clone()).is_as_if_pinned = True
            return pinned
        if call is Tensor.__setitem__ and isinstance(args[0], OnDevice):
            value = args[2] if isinstance(args[2], Tensor) else args[0].new_full((), args[2])
            args = (*args[:2], value)
        return call(*args, **kwargs)


@contextmanager
def simulated_gpu(triton: bool = False) -> Iterator[Counts]:
    """Count the work on tensors of `DEVICE`, as if Triton were installed or as if it were not."""
    counting = _Counting(Counts())
    with ExitStack() as stack:
        if triton:
            stack.enter_context(_counted_kernels(counting))
        stack.enter_context(patch("torch.optim.adam._device_dtype_check_for_fused"))
        stack.enter_context(counting)
        stack.enter_context(_WithoutDriver())
        yield counting.counts


@contextmanager
def _counted_kernels(counting: _Counting) -> Iterator[None]:
    """The code around the kernels runs, but the values come from the plain path, uncounted."""
    from triton.runtime import JITFunction

    real_kernel = accelerated.Accelerated.kernel

    def launch(kernel: Any, *args: Any, **_: Any) -> None:
        counting.counts.launch(kernel.__name__, args)

    def kernel(function: accelerated.Accelerated[Any, Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            real_kernel(function)(*args)
            with patch.object(counting, "counts", Counts()):
                return function.plain(*args)

        return call

    def serves(tensor: Tensor) -> bool:
        return isinstance(tensor, OnDevice) and not tensor.requires_grad

    with (
        patch.object(JITFunction, "run", launch),
        patch.object(accelerated.Accelerated, "kernel", kernel),
        patch.object(accelerated, "triton_serves", serves),
        patch.object(torch.cuda, "device_of", nullcontext),
    ):
        yield
