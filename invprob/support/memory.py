"""How much memory a computation may count on. Reading a file needs this, but not torch."""

import ctypes
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from invprob.support.errors import InputError

if TYPE_CHECKING:
    import torch

MAX_PIXELS = 1_000_000_000

_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# What each version of control groups calls the limit, the usage and the idle cached files.
_V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
_V2 = "memory.max", "memory.current", "inactive_file"
# Only CUDA's failure has a class of its own. The CPU's, MKL's and Apple's are plain RuntimeErrors.
_OUT_OF_MEMORY = re.compile(
    "out of memory|allocate memory|not enough memory|bad_alloc|ALLOC_FAILED", re.IGNORECASE
)


def available_bytes(device: "torch.device | None" = None) -> int:
    """What can still be allocated on `device`; by default, on the host."""
    if device is None or device.type not in ("cuda", "mps"):
        return _host_bytes()
    import torch

    if device.type == "mps":
        unused = torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
        return max(min(unused, _host_bytes()), 0)
    # The driver counts as taken what torch has freed and keeps for its next tensors.
    kept = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + kept


def _host_bytes() -> int:
    import psutil

    limits = [int(psutil.virtual_memory().available), *_room_in_control_groups()]
    process = psutil.Process()
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - process.memory_info().vms)
    return max(min(limits), 0)


def _room_in_control_groups() -> Iterator[int]:
    """What is left under each of Linux's limits: on this process's group, and on those above it."""
    try:
        memberships = _MEMBERSHIPS.read_text().splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # A container may be told its group's full name, yet see that group as the root.
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # No such group, or a limit of "max".
                yield _room(_GROUPS / controllers / level, *(_V1 if controllers else _V2))


def _room(group: Path, limit_file: str, usage_file: str, cache_entry: str) -> int:
    """The usage includes cached files, of which the idle ones are dropped on demand."""
    limit, used = (int((group / name).read_text()) for name in (limit_file, usage_file))
    with suppress(OSError):
        entries = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        used -= int(entries.get(cache_entry, 0))
    return limit - used


def is_out_of_memory(error: Exception) -> bool:
    said = f"{type(error).__name__} {error}"
    return "MemoryError" in said or bool(_OUT_OF_MEMORY.search(said))


@contextmanager
def memory_errors(subject: object) -> Iterator[None]:
    """Turn each library's way of running out of memory into a `MemoryError` that names a cause."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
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


def release_freed_blocks() -> None:
    """Between two stages of a large job: glibc keeps what each thread has freed for that thread."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def require_dense(rows: int, columns: int, copies: float, remedy: str) -> None:
    """Refuse work that needs `copies` float64 matrices of this size, if they cannot fit."""
    needed, available = 8 * rows * columns * copies, available_bytes()
    if needed > available:
        raise InputError(
            f"a dense {rows:,} × {columns:,} matrix needs {needed / 1e9:,.1f} GB with its "
            f"factors, and {available / 1e9:,.1f} GB are free; {remedy}"
        )
