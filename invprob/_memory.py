"""How much memory a computation may count on."""

from pathlib import Path

import psutil
import torch

from invprob._errors import InputError

MAX_PIXELS = 1_000_000_000

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_bytes(device: torch.device | None = None) -> int:
    if device is not None and device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    available = int(psutil.virtual_memory().available)
    limit = _CONTAINER_LIMIT.read_text().strip() if _CONTAINER_LIMIT.exists() else ""
    return min(available, int(limit)) if limit.isdigit() else available


def recycle_large_blocks() -> None:
    """Spare an iteration the page faults of its temporaries, which can double its time.

    glibc hands a freed block back to the system, and must then fault it in again, unless it has
    seen a larger one (up to 32 MB) freed before. This one is never touched, so it costs nothing.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def require_dense(rows: int, columns: int, copies: float, remedy: str) -> None:
    """Refuse work that needs `copies` float64 matrices of this size, if they cannot fit."""
    needed, available = 8 * rows * columns * copies, available_bytes()
    if needed > available:
        raise InputError(
            f"a dense {rows:,} × {columns:,} matrix needs {needed / 1e9:,.1f} GB with its "
            f"factors, and {available / 1e9:,.1f} GB are free; {remedy}"
        )
