"""Finding a matrix in a MATLAB file, of version 5 (through SciPy) or 7.3 (through h5py)."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from invprob.io.checks import Wanted
from invprob.support.errors import InputError


def read_matrix(path: Path, choice: str, limit: Wanted) -> Any:
    """The matrix of this name or number from 1. `choice` may be empty if there is only one."""
    import h5py
    from scipy.io import loadmat

    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                return _pick(dict(_matrices(file, "", file, limit)), choice, limit)[()].T
        return _pick(dict(_matrices(loadmat(path), "", None, limit)), choice, limit)
    except InputError:
        raise
    except Exception as error:  # SciPy and h5py have many errors for a damaged file.
        raise InputError(f"is damaged or not a MATLAB file ({error})") from None


def _matrices(node: Any, name: str, file: Any, limit: Wanted) -> Iterator[tuple[str, Any]]:
    """Every numeric matrix below `node`, through structs, cells and stacks."""
    if hasattr(node, "keys"):
        for key in node:
            if not key.startswith(("__", "#")):
                yield from _matrices(node[key], f"{name}.{key}".lstrip("."), file, limit)
    elif not hasattr(node, "dtype"):
        return
    elif node.dtype.names:
        for key in node.dtype.names:
            yield from _matrices(node[key], f"{name}.{key}", file, limit)
    elif node.dtype == object:
        cells = node.ravel("F") if file is None else [file[link] for link in node[()].ravel()]
        for index, cell in enumerate(cells, 1):
            label = f"{name}{{{index}}}" if len(cells) > 1 else name
            yield from _matrices(cell, label, file, limit)
    elif node.dtype.kind in "biuf" and node.size > 1 and node.ndim == 2:
        if file is None or node.attrs.get("MATLAB_class") != b"char":
            yield name, node
    elif node.dtype.kind in "biuf" and node.ndim == 3:
        limit.check_size(1, *node.shape)
        for index, plane in enumerate(np.moveaxis(node, 2, 0) if file is None else node[()], 1):
            yield f"{name}({index})", plane


def _pick(found: dict[str, Any], choice: str, limit: Wanted) -> Any:
    if not found:
        raise InputError("holds no matrix")
    numbered = {str(index): matrix for index, matrix in enumerate(found.values(), 1)}
    matrix = (found | numbered).get(choice or "1" * (len(found) == 1))
    if matrix is None:
        names = ", ".join(list(found)[:4]) + ", …" * (len(found) > 4)
        raise InputError(
            f"holds {names}; pick one with FILE.mat:NAME or FILE.mat:1 to :{len(found)}"
        )
    limit.check_size(1, *matrix.shape)
    return matrix
