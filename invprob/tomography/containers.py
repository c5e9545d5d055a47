"""The named arrays in HDF5, MATLAB, NumPy and TIFF files."""

import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

import h5py
import hdf5plugin  # noqa: F401 (It registers the filters of detectors' files.)
import numpy as np
import tifffile

from invprob.io.checks import check_memory, explaining
from invprob.support.errors import InputError
from invprob.tomography.folders import TIFF_SUFFIXES, series_in
from invprob.tomography.stacks import Files, Stack, Values, in_file, in_memory

_Named: TypeAlias = Iterator[tuple[str, Stack]]

SUFFIXES = (".h5", ".hdf5", ".hdf", ".nx", ".nxs", ".mat", ".npy", ".npz", ".cfl", *TIFF_SUFFIXES)
_REAL = "biuf"
# A compressed chunk is decoded whole for each slab that it touches. More rows than this are slow.
_MOST_ROWS_IN_A_CHUNK = 64


def arrays_in(path: Path, files: Files) -> dict[str, Stack]:
    """Every array of real numbers, by its name. Large ones are read when they are used."""
    if path.is_dir():
        return dict(series_in(path, files))
    with path.open("rb") as file:
        start = file.read(6)
    if h5py.is_hdf5(path):
        kind, read = "HDF5", functools.partial(_hdf5, is_matlab=start == b"MATLAB")
        return _explained(kind, read(path, files))
    for signatures, kind, reader in (
        (b"\x93NUMPY", "NumPy", _npy),
        (b"PK", "NumPy", _npz),
        (b"MATLAB", "MATLAB", _matlab),
        ((b"II", b"MM"), "TIFF", _tiff),
    ):
        if start.startswith(signatures):
            return _explained(kind, reader(path, files))
    raise InputError("is not an HDF5, TIFF, NumPy or MATLAB file; save the scan as one of those")


def _explained(kind: str, named: _Named) -> dict[str, Stack]:
    with explaining(kind):
        found = dict(named)
    return {
        name: dataclasses.replace(stack, read=explaining(kind)(stack.read))
        for name, stack in found.items()
        if stack.size
    }


def _hdf5(path: Path, files: Files, is_matlab: bool) -> _Named:
    file = files.opened.enter_context(h5py.File(path, "r"))
    names: list[str] = []
    file.visit_links(names.append)
    for name in names:
        data = file.get(name)
        if missing := _missing_file(file, name, data):
            yield name, Stack((), np.zeros(()).__getitem__, {"missing": missing})
            continue
        if not isinstance(data, h5py.Dataset) or data.dtype.kind not in _REAL or data.shape is None:
            continue
        labels = {key: _text(data.attrs[key]) for key in ("axes", "units") if key in data.attrs}
        stack = Stack(data.shape, data.__getitem__)
        if data.ndim == 3 and data.compression and data.chunks[1] > _MOST_ROWS_IN_A_CHUNK:
            stack = files.unpacked(data.shape, functools.partial(_chunk_by_chunk, data))
        if not is_matlab:
            yield name, dataclasses.replace(stack, labels=labels)
        elif data.attrs.get("MATLAB_class") != b"char" and not name.startswith("#"):
            yield name, stack.reversed()


def _missing_file(file: Any, name: str, data: Any) -> str | None:
    """The file that a link or a virtual data set needs in vain. HDF5 would read zeros for it."""
    if data is None:
        return getattr(file.get(name, getlink=True), "filename", None)
    sources = data.virtual_sources() if getattr(data, "is_virtual", False) else []
    folder, names = Path(data.file.filename).parent, {source.file_name for source in sources}
    # These are the places in which HDF5 looks. A name with %b stands for a series of files.
    places = {n: (folder / n, folder / Path(n).name, Path(n)) for n in names if "%b" not in n}
    return min((n for n, some in places.items() if not any(map(Path.exists, some))), default=None)


def _chunk_by_chunk(data: Any) -> Iterator[Values]:
    for start in range(0, len(data), data.chunks[0]):
        yield data[start : start + data.chunks[0]]


def _text(label: Any) -> str:
    words = (w.decode("latin-1") if isinstance(w, bytes) else str(w) for w in np.ravel(label))
    return ":".join(words).lower()


def _matlab(path: Path, files: Files) -> _Named:
    """Before version 7.3 a file can only be read whole, and holds at most 2 GB in a variable."""
    from scipy.io import loadmat

    def below(node: Any, name: str) -> _Named:
        if isinstance(node, dict):
            for key, value in node.items():
                yield from below(value, f"{name}/{key}".lstrip("/"))
        elif isinstance(node, np.ndarray | int | float) and np.asarray(node).dtype.kind in _REAL:
            yield name, in_memory(np.asarray(node))

    return below(loadmat(path, simplify_cells=True), "")


def _npy(path: Path, files: Files) -> _Named:
    yield "data", _array(files.opened.enter_context(path.open("rb")))


def _npz(path: Path, files: Files) -> _Named:
    with np.load(path, allow_pickle=False) as archive:
        check_memory(2 * sum(entry.file_size for entry in archive.zip.infolist()), "is read whole")
        for name, values in archive.items():
            if values.dtype.kind in _REAL:
                yield name, in_memory(values)


def _array(file: IO[bytes]) -> Stack:
    headers: Any = np.lib.format
    is_first = headers.read_magic(file) == (1, 0)
    read = headers.read_array_header_1_0 if is_first else headers.read_array_header_2_0
    shape, is_fortran, dtype = read(file)
    if dtype.kind not in _REAL:
        raise InputError(f"holds {dtype}, and a scan is of real or complex numbers")
    stack = in_file(file, file.tell(), shape[::-1] if is_fortran else shape, dtype)
    return stack.reversed() if is_fortran else stack


def _tiff(path: Path, files: Files) -> _Named:
    tiff = files.opened.enter_context(tifffile.TiffFile(path))
    series = tiff.series[0]
    if series.keyframe.photometric == tifffile.PHOTOMETRIC.RGB and series.axes[-1] == "S":
        raise InputError("is in colour; save the projections as grey pages")
    if len(tiff.series) > 1:
        # Pages that were appended one at a time are a series each.
        if len({each.shape for each in tiff.series}) > 1 or series.ndim != 2:
            raise InputError("holds several stacks; save the projections alone")
        shape = len(tiff.series), *series.shape
        yield "data", files.unpacked(shape, lambda: (each.asarray() for each in tiff.series))
        return
    shape = tuple(side for side in series.shape[:-2] if side > 1) + series.shape[-2:]
    if series.dataoffset is None:
        yield "data", files.unpacked(shape, lambda: (page.asarray() for page in series if page))
    else:
        file = files.opened.enter_context(path.open("rb"))
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        yield "data", in_file(file, series.dataoffset, shape, dtype)
