"""How much memory a computation may count on. Reading a file needs this, but not torch."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from invprob._errors import InputError

if TYPE_CHECKING:
    import torch

MAX_PIXELS = 1_000_000_000

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
# Only CUDA's failure has a class of its own. The CPU's, MKL's and Apple's are plain RuntimeErrors.
_OUT_OF_MEMORY = re.compile(
    "out of memory|allocate memory|not enough memory|bad_alloc|ALLOC_FAILED", re.IGNORECASE
)


def available_bytes(device: "torch.device | None" = None) -> int:
    if device is not None and device.type == "cuda":
        import torch

        return torch.cuda.mem_get_info(device)[0]
    import psutil

    limits = [int(psutil.virtual_memory().available)]
    if _CONTAINER_LIMIT.exists() and (text := _CONTAINER_LIMIT.read_text().strip()).isdigit():
        limits.append(int(text))
    process = psutil.Process()
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - process.memory_info().vms)
    return min(limits)


@contextmanager
def memory_errors(subject: object) -> Iterator[None]:
    """Turn each library's way of running out of memory into a `MemoryError` that names a cause."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        said = f"{type(error).__name__} {error}"
        if "MemoryError" not in said and not _OUT_OF_MEMORY.search(said):
            raise
        remedy = "use smaller images or tiles, or a device with more"
        raise MemoryError(f"{subject}: ran out of memory; {remedy}") from None


def recycle_large_blocks() -> None:
    """Spare an iteration the page faults of its temporaries, which can double its time.

    glibc hands a freed block back to the system, and must then fault it in again, unless it has
    seen a larger one (up to 32 MB) freed before. This one is never touched, so it costs nothing.
    """
    import torch

    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def require_dense(rows: int, columns: int, copies: float, remedy: str) -> None:
    """Refuse work that needs `copies` float64 matrices of this size, if they cannot fit."""
    needed, available = 8 * rows * columns * copies, available_bytes()
    if needed > available:
        raise InputError(
            f"a dense {rows:,} × {columns:,} matrix needs {needed / 1e9:,.1f} GB with its "
            f"factors, and {available / 1e9:,.1f} GB are free; {remedy}"
        )
