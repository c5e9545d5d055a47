"""Running studies into a folder, resumably and across ranks."""

import json
import platform
from collections import Counter
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path

import torch

import invprob
from invprob.experiments.cells import FORMAT_VERSION, Cell, Loaded, Stored, plan_cells, unfinished
from invprob.experiments.config import Study, find_configs, read_config, suggestion
from invprob.experiments.datasets import data_folder, find_images, load_images
from invprob.experiments.folders import FORMAT, check_folder
from invprob.experiments.report import write_report
from invprob.experiments.solving import CellSolver
from invprob.experiments.summary import Outcome, gather
from invprob.support.devices import any_rank, process_group, rank, world_size
from invprob.support.errors import InputError, naming
from invprob.support.files import write_text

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
    check_folder(folder)
    solve = CellSolver(device)
    with process_group(device):
        files = {cell.key: cell.file_in(folder / "cells") for cell in cells}
        missing = unfinished(cells, files)
        # All ranks must have seen the same folder before any of them writes to it.
        any_rank(False, device)
        if rank() == 0 and missing:
            write_text(folder / "run.json", _manifest(studies, cells, files, {}, device, quick))
        mine = missing[rank() :: world_size()]
        for done, cell in enumerate(mine):
            progress(done, len(mine))
            with naming(f"{cell.loaded.name}, {cell.problem.label}"):
                solve(cell).save(files[cell.key])
        progress(len(mine), len(mine))
        any_rank(False, device)
    if rank() != 0:
        return []
    stored = {key: _finished(path) for key, path in files.items()}
    versions = {files[key].stem: one.computed_by for key, one in stored.items()}
    write_text(
        folder / "run.json", text := _manifest(studies, cells, files, versions, device, quick)
    )
    outcomes = gather((cell, stored[cell.key]) for cell in cells)
    write_report(folder, outcomes, text, quick, Counter(versions.values()))
    return outcomes


def _finished(path: Path) -> Stored:
    if (stored := Stored.load(path)) is None:
        raise InputError(f"{path}: is missing; all ranks must share one output folder")
    return stored


def _manifest(
    studies: Sequence[Loaded],
    cells: list[Cell],
    files: dict[str, Path],
    computed_by: dict[str, str],
    device: torch.device,
    quick: bool,
) -> str:
    packages = {name: version(name) for name in ("torch", "numpy", "numba")}
    described = {
        loaded.name: {
            "config": loaded.study.model_dump(mode="json"),
            "images": list(loaded.images),
            "cells": [files[cell.key].stem for cell in cells if cell.loaded is loaded],
        }
        for loaded in studies
    }
    contents = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "versions": {"invprob": invprob.__version__, "python": platform.python_version()}
        | packages,
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else str(device),
        "quick": quick,
        "studies": described,
        "computed_by": computed_by,
    }
    return json.dumps(contents, indent=1)
