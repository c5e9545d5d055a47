"""Simulated cases that are kept on disk, so that a fit can be interrupted or shared out."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from invprob.support.files import atomic_file

Record = dict[str, Any]
Simulation = Callable[[Sequence[Path], int], Record]


@torch.no_grad()
def cached(simulation: Simulation, pictures: Path, folder: Path, count: int) -> list[Record]:
    """Several processes may work on one folder: each takes the numbers that none has begun."""
    paths = sorted(p for p in pictures.rglob("*") if p.suffix in (".png", ".webp", ".jpg"))
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / f"{number}.pt" for number in range(count)]
    for takes_begun in (False, True):
        for number, path in enumerate(files):
            begun = path.with_suffix(".begun")
            if not path.exists() and (takes_begun or not begun.exists()):
                begun.touch()
                record = simulation(paths, number)
                with atomic_file(path) as file:
                    torch.save(record, file)
                begun.unlink(missing_ok=True)
    return [torch.load(path) for path in files]
