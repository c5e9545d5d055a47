"""A training run and its folder: the loop, the checkpoint and the log of losses."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from invprob.support.devices import any_rank, rank
from invprob.support.errors import InputError
from invprob.support.files import write_text
from invprob.support.weights import read_tensors, write_tensors
from invprob.training.trainer import Trainer

_FORMAT, _CHECKPOINT = "invprob-training", "checkpoint.safetensors"


@dataclass(frozen=True)
class Run:
    """`identity` holds the settings and the data's fingerprint, which a resumed run must match."""

    trainer: Trainer
    folder: Path
    identity: dict[str, Any]

    def train(
        self,
        steps: int,
        minutes: float | None,
        save_every: int,
        progress: Callable[[int, int], None] | None,
    ) -> bool:
        """Go on until step `steps`, or for `minutes`. Returns whether it was interrupted."""
        trainer = self.trainer
        deadline = time.monotonic() + (math.inf if minutes is None else 60 * minutes)
        with _deferred_interrupt() as interrupted:
            done = self._resume()
            # One tensor for all steps: a small one kept from each would fragment the heap.
            log = torch.empty(max(steps, len(done)), len(trainer.loss_names), device=trainer.device)
            log[: len(done)] = done
            stop = trainer.step >= steps
            while not stop:
                losses = trainer.advance()
                log[trainer.step - 1] = losses
                is_over = interrupted.is_set() or time.monotonic() > deadline
                stop = any_rank(is_over, trainer.device) or trainer.step >= steps
                if stop or trainer.step % save_every == 0:
                    self._save(log[: trainer.step].cpu())
                if progress:
                    progress(trainer.step, steps)
        return interrupted.is_set()

    def _resume(self) -> Tensor:
        """Load the folder's checkpoint, if it has one, and return the losses so far."""
        trainer, folder = self.trainer, self.folder
        if not (folder / _CHECKPOINT).exists():
            product = folder / trainer.product
            if product.exists():
                raise InputError(
                    f"{folder}: has a {product.stem} but no checkpoint; choose a new folder"
                )
            folder.mkdir(parents=True, exist_ok=True)
            return torch.empty(0, len(trainer.loss_names))
        state, notes = read_tensors(folder / _CHECKPOINT, _FORMAT)
        if not notes.get("run") or not notes["run"].keys() <= self.identity.keys():
            raise InputError(f"{folder}: holds another kind of run; choose a new folder")
        for key, before in notes["run"].items():
            # The precision is the machine's, and a run may move to another.
            if self.identity[key] != before and key != "precision":
                raise InputError(
                    f"{folder}: was trained with {key} = {before}, not {self.identity[key]}; "
                    "give the same settings to resume, or choose a new folder"
                )
        losses = state.pop("losses")
        trainer.load(state)
        trainer.step = notes["step"]
        if notes["scaler"]:
            trainer.scaler.load_state_dict(notes["scaler"])
        # A kill may have come between the checkpoint and the files that follow from it.
        self._publish(losses)
        return losses

    def _save(self, losses: Tensor) -> None:
        trainer = self.trainer
        if not losses[-1].isfinite().all():
            raise InputError(
                f"training diverged by step {trainer.step}, and the last checkpoint is kept; "
                "try a lower learning rate or fp32 precision"
            )
        if rank() == 0:
            state = trainer.state() | {"losses": losses}
            notes = {"step": trainer.step, "scaler": trainer.scaler.state_dict()}
            write_tensors(self.folder / _CHECKPOINT, _FORMAT, state, notes | {"run": self.identity})
        self._publish(losses)

    def _publish(self, losses: Tensor) -> None:
        if rank() != 0:
            return
        self.trainer.publish(self.folder, self.identity)
        rows: list[tuple[str, ...]] = [("step", *self.trainer.loss_names)]
        rows += [(str(k), *(f"{v:.5g}" for v in row)) for k, row in enumerate(losses.tolist(), 1)]
        write_text(self.folder / "losses.csv", "".join(",".join(row) + "\n" for row in rows))


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into a flag, so that no step is left half applied."""
    flag = threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    previous = {number: signal.signal(number, lambda *_: flag.set()) for number in numbers}
    try:
        yield flag
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
