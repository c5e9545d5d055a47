"""Telling a run's folder from other people's, and keeping its figures out of a study's images."""

import json
from collections.abc import Sequence
from pathlib import Path

from invprob.experiments.cells import FORMAT_VERSION
from invprob.io.folders import list_images
from invprob.io.text import read_text
from invprob.support.errors import InputError, naming

FORMAT = "invprob-run"
_FILES = ("run.json", "results.csv", "curves.csv", "report.html", "figures")


def _format_version(folder: Path) -> int | None:
    """None unless the folder is a run's."""
    try:
        manifest = json.loads(read_text(folder / "run.json"))
        return int(manifest["version"]) if manifest["format"] == FORMAT else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def check_folder(folder: Path) -> None:
    present, version = (
        [name for name in _FILES if (folder / name).exists()],
        _format_version(folder),
    )
    with naming(folder):
        if present and version is None:
            raise InputError(f"has a {present[0]} that is not a run's; choose another folder")
        if version and version > FORMAT_VERSION:
            raise InputError(f"has format version {version}; upgrade invprob")


def is_of_a_run(path: Path) -> bool:
    """Whether a run wrote this file or subfolder."""
    return path.name in (*_FILES, "cells") and _format_version(path.parent) is not None


def without_runs(sources: Sequence[Path]) -> list[Path]:
    """`sources`, with a folder that has a run inside it replaced by its other images or zips."""
    result = []
    for source in sources:
        if source.is_dir() and any(map(is_of_a_run, source.rglob("run.json"))):
            result += list_images(source, is_of_a_run) or sorted(source.rglob("*.zip"))
        else:
            result.append(source)
    return result
