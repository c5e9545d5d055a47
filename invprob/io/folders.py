"""Finding the images in a folder."""

import os
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from invprob.io.checks import listed
from invprob.io.formats import SUFFIXES, suffix_of


def list_images(folder: Path, is_ours: Callable[[Path], bool] = lambda _: False) -> list[Path]:
    """Every image below `folder`, but for hidden ones and the paths that `is_ours` accepts.

    A warning tells of all else that is left out.
    """
    images: list[Path] = []
    others: list[Path] = []
    closed: list[Path] = []
    for root, folders, names in os.walk(folder, onerror=lambda e: closed.append(e.filename)):
        inside = [Path(root, name) for name in folders if not _is_hidden(name)]
        inside = [path for path in inside if not is_ours(path)]
        closed.extend(path for path in inside if path.is_symlink())
        images.extend(filter(is_zarr, inside))
        folders[:] = [path.name for path in inside if not is_zarr(path)]
        files = [Path(root, name) for name in names if not _is_hidden(name)]
        for path in (path for path in files if not is_ours(path)):
            is_image = suffix_of(path) in SUFFIXES and path.is_file()
            (images if is_image else others).append(path)
    if others:
        kinds = Counter(path.suffix.lower() or "no suffix" for path in sorted(others))
        names = [str(path.relative_to(folder)) for path in sorted(others)]
        counts = listed([f"{count} × {kind}" for kind, count in kinds.most_common()], 20)
        what = listed(names) if len(names) <= 6 else counts
        warnings.warn(f"{folder}: left out, as not images that invprob reads: {what}", stacklevel=2)
    if closed:
        reason = "as they are links or cannot be opened"
        warnings.warn(f"{folder}: folders left out, {reason}: {listed(closed)}", stacklevel=2)
    return sorted(images)


def is_zarr(path: Path) -> bool:
    """Such a folder is one picture."""
    return any((path / name).is_file() for name in (".zgroup", "zarr.json"))


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"
