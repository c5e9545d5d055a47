"""One process that does the page's jobs in turn.

It stays alive between jobs, so torch is imported once. To cancel a job is to kill it and start
another, which works at any step, and so does a decoder's crash leave the page running.
"""

import contextlib
import importlib
import logging
import multiprocessing
import shutil
import signal
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Literal, TypeAlias

from invprob.support.errors import InputError, silence_decoders
from invprob.support.memory import memory_errors

_CRASHED = "The work stopped without a result, perhaps for lack of memory. Try a smaller picture."


@dataclass(frozen=True)
class Status:
    """How a job stands. `share` is the part that is done, if that is known.

    A finished job has `facts` for the page, and names the `files` in its folder that may be served.
    """

    state: Literal["waiting", "running", "done", "failed", "cancelled"]
    message: str = ""
    share: float | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    time_left: str = ""

    @property
    def is_final(self) -> bool:
        return self.state not in ("waiting", "running")


Report: TypeAlias = Callable[[Status], None]
Work: TypeAlias = Callable[[Report], Status]


@dataclass
class Job:
    """`work` is pickled, and called with `folder` as the current one."""

    work: Work
    folder: Path
    status: Status = field(default_factory=lambda: Status("waiting", "Waiting for another job"))


class Worker:
    def __init__(self) -> None:
        self._queue, self._lock = ThreadPoolExecutor(1), threading.Lock()
        self._is_closed = False
        self._start()

    def submit(self, job: Job) -> None:
        self._queue.submit(self._carry_out, job)

    def cancel(self, job: Job) -> None:
        with self._lock:
            if job.status.state == "running":
                self._process.kill()
            if not job.status.is_final:
                job.status = Status("cancelled")

    def remove(self, folder: Path) -> None:
        """Delete `folder` once the jobs that came before have let go of it."""
        self._queue.submit(shutil.rmtree, folder, ignore_errors=True)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._process.kill()
        self._queue.shutdown(cancel_futures=True)
        self._process.join()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_work_on, args=(far_end,), daemon=True)
        self._process.start()
        far_end.close()

    def _carry_out(self, job: Job) -> None:
        with self._lock:
            if job.status.is_final or self._is_closed:
                return
            if not self._process.is_alive():
                self._start()
            job.status = Status("running", "Starting")
        with contextlib.suppress(EOFError, OSError):
            self._pipe.send((job.work, job.folder))
            while not job.status.is_final:
                status = self._pipe.recv()
                with self._lock:
                    job.status = job.status if job.status.is_final else status
        with self._lock:
            if job.status.state in ("done", "failed") or self._is_closed:
                return
            job.status = job.status if job.status.is_final else Status("failed", _CRASHED)
            self._process.join()
            self._start()


class _Relay(logging.Handler):
    """Shows the library's notices, such as that it is compiling, as the job's status."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self._report = report

    def emit(self, record: logging.LogRecord) -> None:
        notice = record.getMessage().removeprefix("invprob: ")
        self._report(Status("running", notice[:1].upper() + notice[1:]))


def _work_on(pipe: Connection) -> None:
    # Ctrl+C reaches this process too, and the server is the one to answer it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    silence_decoders()
    logging.getLogger("invprob").addHandler(_Relay(pipe.send))
    # It takes seconds, which pass while the user chooses a picture.
    importlib.import_module("invprob.restoration.api")
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            work, folder = pipe.recv()
            pipe.send(_outcome(work, folder, pipe.send))


def _outcome(work: Work, folder: Path, report: Report) -> Status:
    try:
        with contextlib.chdir(folder), memory_errors("the picture"):
            return work(report)
    except (InputError, MemoryError) as error:
        return Status("failed", str(error) or _CRASHED)
    except OSError as error:
        return Status("failed", error.strerror or str(error))
    except Exception as error:
        traceback.print_exc()
        return Status("failed", f"invprob failed with {type(error).__name__}: {error}")
