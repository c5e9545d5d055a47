"""A file of slices that is written slab by slab, by any number of processes and runs.

Until it is whole, it lies beside its target as NAME.unfinished. That is the finished file's layout,
followed by a byte for each slice that says whether it is written, and then by `_TRAILER`.
"""

import os
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from invprob.support.errors import InputError
from invprob.support.files import atomic_path, check_room, claim
from invprob.tomography.stacks import Values

_SAMPLES = np.dtype("<f4")
_TIFF, _NUMPY = (".tif", ".tiff"), ".npy"
# Where the samples and the bytes of progress begin, and a digest of what is being computed.
_TRAILER = struct.Struct("<QQ32s")


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (*_TIFF, _NUMPY):
        raise InputError(f"{path}: slices are floats, so the name must end in .tif or .npy")


def middle_slice(path: Path) -> Values:
    slices = (
        np.load(path, "r") if path.suffix.lower() == _NUMPY else tifffile.memmap(path, mode="r")
    )
    return np.array(slices[len(slices) // 2] if slices.ndim == 3 else slices)


@dataclass(frozen=True)
class Volume:
    """`offset` and `marks` are where its samples and its bytes of progress begin."""

    path: Path
    offset: int
    marks: int

    def written(self) -> Values:
        """True for each slice that is."""
        return np.fromfile(self.path, np.uint8, offset=self.marks)[: -_TRAILER.size] > 0

    def write(self, first: int, slices: Values) -> None:
        with self.path.open("rb+") as file:
            file.seek(self.offset + first * slices[0].size * _SAMPLES.itemsize)
            file.write(np.ascontiguousarray(slices, _SAMPLES).data)
            file.flush()
            os.fsync(file.fileno())
            file.seek(self.marks + first)
            file.write(b"\1" * len(slices))


@contextmanager
def writing(
    target: Path,
    shape: tuple[int, ...],
    voxel: tuple[float, ...] | None,
    digest: bytes,
    may_replace: bool,
) -> Iterator[Volume]:
    """The volume that an earlier run with this `digest` began, or else a new one.

    It becomes `target` if the block succeeds. `voxel` is (depth, height, width) in millimetres.
    """
    path = Path(f"{os.path.realpath(target)}.unfinished")
    path.parent.mkdir(parents=True, exist_ok=True)
    mode = target.stat().st_mode & 0o777 | 0o600 if target.exists() else 0o666
    with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, mode), "rb+") as file:
        _lock(file, target)
        volume = None
        try:
            volume = _resumed(file, path, digest) or _begun(path, target, shape, voxel, digest)
            yield volume
        except BaseException:
            if volume is None or not volume.written().any():
                path.unlink()
            raise
        file.truncate(volume.marks)
    with atomic_path(target, None if may_replace else lambda new: claim(target, new)) as finished:
        path.replace(finished)


def _lock(file: IO[bytes], target: Path) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{target}: another run is writing it") from None


def _resumed(file: IO[bytes], path: Path, digest: bytes) -> Volume | None:
    file.seek(max(path.stat().st_size - _TRAILER.size, 0))
    offset, marks, stored = _TRAILER.unpack(file.read().rjust(_TRAILER.size))
    return Volume(path, offset, marks) if stored == digest else None


def _begun(
    path: Path, target: Path, shape: tuple[int, ...], voxel: tuple[float, ...] | None, digest: bytes
) -> Volume:
    os.truncate(path, 0)
    check_room(path.parent, size := _SAMPLES.itemsize * int(np.prod(shape)), f"{target}:")
    if target.suffix.lower() == _NUMPY:
        offset = int(np.lib.format.open_memmap(path, "w+", _SAMPLES, shape).offset)
    else:
        scale: dict[str, Any] = {"metadata": {"axes": "ZYX"[-len(shape) :]}}
        if voxel:
            scale |= {"resolutionunit": "centimeter", "resolution": (10 / voxel[2], 10 / voxel[1])}
            scale |= {"ome": True}
            scale["metadata"] |= {
                f"PhysicalSize{a}": 1e3 * mm for a, mm in zip("ZYX", voxel, strict=True)
            }
        place = tifffile.imwrite(
            path,
            shape=shape,
            dtype=_SAMPLES,
            byteorder="<",
            bigtiff=size > 2**32 - 2**25,
            photometric="minisblack",
            returnoffset=True,
            **scale,
        )
        assert place is not None
        offset = place[0]
    marks = path.stat().st_size
    with path.open("ab") as file:
        file.write(bytes(int(np.prod(shape[:-2]))) + _TRAILER.pack(offset, marks, digest))
    return Volume(path, offset, marks)
