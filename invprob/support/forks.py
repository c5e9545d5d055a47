"""Telling whether this process is a fork of one that may have started torch's threads.

The package imports this at once, and so without torch.
"""

import os
import sys
from pathlib import Path

# Linux's PF_FORKNOEXEC, in the ninth field of /proc/self/stat (see proc(5)).
_FORKED_WITHOUT_EXEC = 0x40


def _began_as_fork() -> bool:
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        if int(fields[6]) & _FORKED_WITHOUT_EXEC:
            return True
    except (OSError, IndexError, ValueError):
        pass
    processes = sys.modules.get("multiprocessing")
    if processes is None or processes.parent_process() is None:
        return False
    return bool(processes.get_start_method(allow_none=True) != "spawn")


# Only a parent that had imported torch can have started its threads.
_SAFE_PROCESS = None if "torch" in sys.modules and _began_as_fork() else os.getpid()


def is_forked() -> bool:
    """In a forked child, OpenMP waits for ever for the threads that only its parent has."""
    return os.getpid() != _SAFE_PROCESS
