"""Writing files whole or not at all, and finding the packaged ones."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from invprob._errors import InputError


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden sibling of `path` to write; it replaces `path` if the block succeeds.

    Otherwise nothing is left behind, and an `OSError` names `path`. To hand the writing to a
    library, use `atomic_file`.
    """
    new_folders = [folder for folder in path.parents if not folder.exists()]
    # The suffix stays last because writers choose their format by it.
    partial = path.with_name(f".{path.stem[:100]}.{os.getpid()}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except BaseException as error:
        with suppress(OSError):
            partial.unlink(missing_ok=True)
            for folder in new_folders:
                folder.rmdir()
        if isinstance(error, OSError):
            cause = f"cannot be written ({error.strerror or error}); nothing was replaced"
            raise OSError(error.errno, cause, str(path)) from error
        raise


class _CheckedFile(io.BufferedRandom):
    """A file that keeps its descriptor to itself, so that Python checks every write.

    Given a descriptor, Pillow and NumPy write to it directly, and can miss that the disk took only
    a part of the data.
    """

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Like `atomic_path`, but yield an open file on which every failed write raises."""
    with atomic_path(path) as partial, _CheckedFile(io.FileIO(str(partial), "w+")) as file:
        yield file


def check_creatable(path: Path) -> None:
    """Fail before the work, not after it."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: cannot be written, as {folder} is not a writable folder")


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def packaged(folder: str) -> Path:
    """A data folder that lies inside the package when installed, and beside it in a checkout."""
    package = Path(__file__).parent
    return package / folder if (package / folder).is_dir() else package.parent / folder
