"""Arrays in files, from which a few rows at a time can be read."""

import math
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from invprob.io.checks import truncated
from invprob.support.checks import sides
from invprob.support.errors import InputError
from invprob.support.files import check_room

Values: TypeAlias = NDArray[Any]

_MOST_IN_A_PLANE = 2**26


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
        check_plane(self.shape, self.size)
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

    def columns(self, chosen: slice) -> "Stack":
        shape = *self.shape[:2], len(range(self.shape[2])[chosen])
        return Stack(shape, lambda at: self.read((*at[:2], chosen))[..., at[2]])


def check_plane(shape: tuple[int, ...], values: int) -> None:
    """Refuse an array of this `shape` of which too many `values` would be in memory at once."""
    if values > _MOST_IN_A_PLANE:
        raise InputError(
            f"holds an array of {sides(shape)}, and a sinogram or a frame is limited to "
            f"{_MOST_IN_A_PLANE:,} values; bin it"
        )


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
    """Keeps a scan's files open.

    Attributes:
        scratch: A folder with room for a copy of the scan.
        rows: Those of the detector that will be wanted.
        apart: Files that are no part of a folder's scan.
    """

    opened: ExitStack
    scratch: Path
    rows: slice = field(default_factory=lambda: slice(None))
    apart: frozenset[Path] = frozenset()

    def unpacked(self, shape: tuple[int, ...], planes: Callable[[], Iterable[Values]]) -> Stack:
        """For planes that can only be decoded whole. The wanted rows go into a nameless file."""
        if len(shape) != 3:
            return Stack(shape, lambda index: np.reshape(list(planes()), shape)[index])
        copies: list[tuple[Values, Stack]] = []
        every = np.arange(shape[1])

        def read(index: tuple[slice, ...]) -> Values:
            asked = every[index[1]]
            if not any(np.isin(asked, rows).all() for rows, _ in copies):
                rows = np.union1d(asked, every[self.rows])
                parts = (plane[..., rows, :] for plane in planes())
                copies.append((rows, self._copy(parts, (shape[0], len(rows), shape[2]))))
            rows, copy = next(pair for pair in copies if np.isin(asked, pair[0]).all())
            places = np.searchsorted(rows, asked)
            runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
            bands = [copy.read((index[0], slice(run[0], run[-1] + 1), index[2])) for run in runs]
            return np.concatenate(bands, 1)

        return Stack(shape, read)

    def _copy(self, parts: Iterable[Values], shape: tuple[int, ...]) -> Stack:
        check_room(self.scratch, 4 * math.prod(shape), "a decoded copy")
        file = self.opened.enter_context(tempfile.TemporaryFile(dir=self.scratch))  # noqa: SIM115
        for part in parts:
            try:
                file.write(part.astype(np.float32).tobytes())
                file.flush()
            except OSError as error:
                with suppress(OSError):
                    file.close()
                cause = f"a decoded copy cannot be written in {self.scratch} ({error.strerror})"
                raise InputError(cause) from None
        return in_file(file, 0, shape, np.dtype(np.float32))
