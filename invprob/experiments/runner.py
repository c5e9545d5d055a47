"""Running studies into a folder, resumably and across ranks."""

import json
import platform
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path

import torch

import invprob
from invprob._devices import any_rank, process_group, rank, world_size
from invprob._errors import InputError, naming
from invprob._files import write_text
from invprob.experiments.cells import FORMAT_VERSION, Cell, Loaded, Stored, plan_cells
from invprob.experiments.config import Study, find_configs, read_config, suggestion
from invprob.experiments.datasets import data_folder, find_images, load_images
from invprob.experiments.report import write_report
from invprob.experiments.solving import CellSolver
from invprob.experiments.summary import Outcome, gather

_FORMAT = "invprob-run"
_QUICK_IMAGES = 2


def load_studies(configs: Sequence[Path], data: Path | None, quick: bool) -> list[Loaded]:
    paths = list(dict.fromkeys(path for name in configs for path in find_configs(name)))
    studies, stems, loaded = [read_config(p, Study) for p in paths], [p.stem for p in paths], []
    for path, study in zip(paths, studies, strict=True):
        with naming(path):
            root = data_folder(data)
            files = [
                file for entry in study.images for file in find_images(entry, path.parent, root)
            ]
            names = [file.stem for file in files]
            if missing := set(study.show or ()) - set(names):
                raise InputError(
                    f"show: no image is {min(missing)!r}{suggestion(min(missing), names)}"
                )
            if quick:
                study, files = study.reduced(), files[:_QUICK_IMAGES]
            name = path.stem if stems.count(path.stem) == 1 else str(path)
            loaded.append(Loaded(name, study, path.parent, load_images(study, files)))
    return loaded


def run_studies(
    studies: Sequence[Loaded],
    folder: Path,
    device: torch.device,
    quick: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Outcome]:
    """Compute the cells that `folder` lacks, and write its report. Only rank 0 gets outcomes."""
    cells: list[Cell] = []
    for loaded in studies:
        with naming(loaded.name):
            cells += plan_cells(loaded)
    _check_folder(folder)
    manifest = _manifest(studies, cells, device, quick)
    solve, files = (
        CellSolver(device),
        {cell.key: folder / "cells" / f"{cell.key}.npz" for cell in cells},
    )
    with process_group(device):
        missing = list({c.key: c for c in cells if Stored.load(files[c.key]) is None}.values())
        # All ranks must have seen the same folder before any of them writes to it.
        any_rank(False, device)
        if rank() == 0:
            write_text(folder / "run.json", manifest)
        mine = missing[rank() :: world_size()]
        for done, cell in enumerate(mine):
            progress(done, len(mine))
            with naming(f"{cell.loaded.name}, {cell.problem.label}"):
                solve(cell).save(files[cell.key])
        progress(len(mine), len(mine))
        any_rank(False, device)
    if rank() != 0:
        return []
    outcomes = gather((cell, _finished(files[cell.key])) for cell in cells)
    write_report(folder, outcomes, manifest, quick)
    return outcomes


def _finished(path: Path) -> Stored:
    if (stored := Stored.load(path)) is None:
        raise InputError(f"{path}: is missing; all ranks must share one output folder")
    return stored


def _check_folder(folder: Path) -> None:
    written = ("run.json", "results.csv", "curves.csv", "report.html", "figures")
    if not (present := [name for name in written if (folder / name).exists()]):
        return
    try:
        manifest = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        is_ours = manifest["format"] == _FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        is_ours = False
    if not is_ours:
        raise InputError(f"{folder}: has a {present[0]} that is not a run's; choose another folder")
    if manifest["version"] > FORMAT_VERSION:
        raise InputError(f"{folder}: has format version {manifest['version']}; upgrade invprob")


def _manifest(
    studies: Sequence[Loaded], cells: list[Cell], device: torch.device, quick: bool
) -> str:
    packages = {name: version(name) for name in ("torch", "numpy", "numba")}
    described = {
        loaded.name: {
            "config": loaded.study.model_dump(mode="json"),
            "images": list(loaded.images),
            "cells": [cell.key for cell in cells if cell.loaded is loaded],
        }
        for loaded in studies
    }
    contents = {
        "format": _FORMAT,
        "version": FORMAT_VERSION,
        "versions": {"invprob": invprob.__version__, "python": platform.python_version()}
        | packages,
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else str(device),
        "quick": quick,
        "studies": described,
    }
    return json.dumps(contents, indent=1)
