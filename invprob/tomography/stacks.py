"""Arrays in files, from which a few rows at a time can be read."""

import math
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from invprob.io.checks import truncated

Values: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Stack:
    """`read` takes one slice for each axis. `labels` are the file's, such as "axes" and "units"."""

    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], Values]
    labels: dict[str, str] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self) -> Values:
        return self.read((slice(None),) * len(self.shape))

    def transposed(self, order: tuple[int, ...]) -> "Stack":
        def read(index: tuple[slice, ...]) -> Values:
            return self.read(tuple(index[axis] for axis in np.argsort(order))).transpose(order)

        return Stack(tuple(self.shape[axis] for axis in order), read, self.labels)

    def reversed(self) -> "Stack":
        return self.transposed(tuple(range(len(self.shape)))[::-1])

    def with_one_row(self) -> "Stack":
        """(n, columns) as (n, 1, columns)."""
        count, columns = self.shape
        return Stack((count, 1, columns), lambda at: self.read(at[::2])[:, None], self.labels)

    def frames(self, chosen: Values) -> "Stack":
        """These places along the first axis."""
        shape = len(chosen), *self.shape[1:]
        return Stack(shape, lambda at: self.read((slice(None), *at[1:]))[chosen[at[0]]])


def in_memory(values: Values) -> Stack:
    return Stack(values.shape, values.__getitem__)


def in_file(file: IO[bytes], offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Stack:
    """Samples that lie in order from `offset`. Mapped pages would count as the process's memory."""

    def samples(start: int, count: int) -> Values:
        file.seek(offset + start * dtype.itemsize)
        if len(stored := file.read(count * dtype.itemsize)) < count * dtype.itemsize:
            raise truncated()
        return np.frombuffer(stored, dtype)

    def read(index: tuple[slice, ...]) -> Values:
        if len(shape) != 3:
            return samples(0, math.prod(shape)).reshape(shape)[index]
        planes, rows, columns = (range(n)[part] for n, part in zip(shape, index, strict=True))
        found, width = np.empty((len(planes), len(rows), len(columns)), dtype), shape[2]
        for part, plane in zip(found, planes, strict=True):
            band = samples((plane * shape[1] + rows[0]) * width, (rows[-1] + 1 - rows[0]) * width)
            part[:] = band.reshape(-1, width)[:: rows.step, index[2]]
        return found

    return Stack(shape, read)


@dataclass(frozen=True)
class Files:
    """Keeps a scan's files open. `scratch` is a folder with room for a copy of the scan."""

    opened: ExitStack
    scratch: Path

    def unpacked(self, shape: tuple[int, ...], planes: Callable[[], Iterable[Values]]) -> Stack:
        """For planes that can only be decoded whole: they are, once, into a nameless file."""
        copies: list[Stack] = []

        def read(index: tuple[slice, ...]) -> Values:
            if not copies:
                file = self.opened.enter_context(tempfile.TemporaryFile(dir=self.scratch))  # noqa: SIM115
                for plane in planes():
                    file.write(plane.astype(np.float32).tobytes())
                copies.append(in_file(file, 0, shape, np.dtype(np.float32)))
            return copies[0].read(index)

        return Stack(shape, read)
