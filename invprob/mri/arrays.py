"""k-space as bare arrays: fastMRI's HDF5, BART's .cfl, NumPy and MATLAB files."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat

from invprob.io.checks import listed, truncated
from invprob.io.picture import Array
from invprob.io.text import read_text
from invprob.support.checks import sides
from invprob.support.errors import InputError, naming

BART = (".cfl", ".hdr")
_TRAJECTORIES = ("k", "traj", "ktraj", "trajectory", "coord")


@dataclass(frozen=True)
class Samples:
    """The `values` (coils, …) of one slice or volume, on a grid or along a `trajectory`.

    `calibration` is the k-space from which to take the coils' maps, if that is another.
    """

    values: Array
    trajectory: Array | None = None
    calibration: Array | None = None


@dataclass(frozen=True)
class KSpace:
    """`count` images or volumes of this `shape`, of whose middle `kept` is wanted.

    `voxel` is its (depth, height, width) in millimetres, if that is known.
    """

    count: int
    read: Callable[[int], Samples]
    shape: tuple[int, ...]
    kept: tuple[int, ...] = ()
    voxel: tuple[float, ...] | None = None


def arrays_in(path: Path, opened: ExitStack) -> dict[str, Any]:
    """By their names. Large ones are read when they are used."""
    if path.suffix.lower() in BART:
        shape = [
            int(n)
            for n in read_text(path.with_suffix(".hdr"), "latin-1")
            .partition("Dimensions")[2]
            .partition("#")[0]
            .split()
        ]
        if path.with_suffix(".cfl").stat().st_size != 8 * math.prod(shape):
            raise truncated()
        return {
            "data": np.memmap(
                path.with_suffix(".cfl"), "<c8", "r", shape=(*shape, *[1] * 4), order="F"
            )
        }
    if h5py.is_hdf5(path):
        file = opened.enter_context(h5py.File(path, "r"))
        return {name: data for name, data in file.items() if isinstance(data, h5py.Dataset)}
    with path.open("rb") as stream:
        start = stream.read(6)
    if start == b"MATLAB":
        return {n: np.squeeze(v) for n, v in loadmat(path).items() if isinstance(v, np.ndarray)}
    found = np.load(path, "r")
    return dict(opened.enter_context(found)) if start.startswith(b"PK") else {"data": found}


def from_arrays(
    path: Path, opened: ExitStack, part: str | None, trajectory: Path | None, size: int | None
) -> KSpace:
    arrays = arrays_in(path, opened)
    points = next((arrays.pop(n) for n in list(arrays) if n.lower() in _TRAJECTORIES), None)
    names = [
        n for n, a in arrays.items() if a.dtype.kind == "c" and a.ndim > 1 and part in (None, n)
    ]
    if len(names := ["kspace"] if "kspace" in names else names) != 1:
        raise InputError(f"holds {listed(list(arrays))}; name the k-space with --part")
    data, is_bart = arrays[names[0]], path.suffix.lower() in BART
    if trajectory is not None:
        with naming(f"--trajectory {trajectory}"):
            (points, *_) = arrays_in(trajectory, opened).values()
        points = (
            np.moveaxis(np.squeeze(points).real, 0, -1) if trajectory.suffix in BART else points
        )
    if is_bart:
        # Three axes of space, the coils, and then any number that count images.
        data = np.moveaxis(data.reshape(*data.shape[:4], -1, order="F"), (4, 3), (0, 1))
        data = data.reshape(*data.shape[:2], *(n for n in data.shape[2:] if n > 1))
    if points is not None:
        return _along(np.asarray(data), np.asarray(points), size)
    if "ismrmrd_header" in arrays or names == ["kspace"] * isinstance(data, h5py.Dataset):
        shape = data.shape[-2:]
        return KSpace(len(data), lambda k: Samples(np.reshape(data[k], (-1, *shape))), shape)
    if data.ndim == 3 and data.shape[2] < min(data.shape[:2]):
        data = np.moveaxis(data, 2, 0)
    data = data[(None,) * (4 - data.ndim)] if data.ndim < 4 else data
    if data.ndim > 5:
        raise InputError(f"is {sides(data.shape)}; give k-space as (slices, coils, rows, columns)")
    return KSpace(len(data), lambda k: Samples(np.asarray(data[k])), data.shape[2:])


def _along(data: Array, points: Array, size: int | None) -> KSpace:
    if points.dtype.kind == "c":
        points = np.stack([points.real, points.imag], -1)
    points = points if points.shape[-1] in (2, 3) else np.moveaxis(points, 0, -1)
    own = points.shape[:-1]
    if data.shape[-len(own) :] != own:
        data = np.moveaxis(data, -1, 0)
    if data.shape[-len(own) :] != own:
        found = f"its trajectory is {sides(points.shape)}, which does not suit its samples"
        raise InputError(f"{found}; give those as (coils, {', '.join(map(str, own))})")
    points, shape = in_cycles(points, size)
    data = data.reshape(-1, (1, *data.shape)[-len(own) - 1], *own)
    return KSpace(len(data), lambda k: Samples(data[k], points), shape)


def in_cycles(points: Array, size: int | None) -> tuple[Array, tuple[int, ...]]:
    """A trajectory in cycles a pixel, from that or from cycles a field of view; and x's shape."""
    points = points if points[..., 2:].any() else points[..., :2]
    largest = float(abs(points).max())
    if largest > 1.01 * math.pi:
        side = size or 2 * math.ceil(largest - 0.01)
        return points / max(side, 2 * largest), (side,) * points.shape[-1]
    if size is None:
        raise InputError("its trajectory does not tell the image's side; give that with --size")
    return points / (2 * math.pi if largest > 1 else 1), (size,) * points.shape[-1]
