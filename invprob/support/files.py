"""Writing files whole or not at all, and finding the packaged ones."""

import errno
import io
import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from invprob.support.errors import InputError


@contextmanager
def atomic_path(
    path: Path, before_replacing: Callable[[Path], None] | None = None
) -> Iterator[Path]:
    """Yield a hidden file to write; it replaces `path` if the block succeeds.

    Otherwise nothing is left behind, and an `OSError` names `path`. A file that is replaced keeps
    its permissions, and a symbolic link stays one. `before_replacing` is given the finished file.
    To hand the writing to a library, use `atomic_file`.
    """
    target = Path(os.path.realpath(path))
    # The suffix stays last because writers choose their format by it.
    partial = target.with_name(f".invprob-{secrets.token_hex(6)}.partial{path.suffix[:16]}")
    new_folders: list[Path] = []
    try:
        new_folders = [folder for folder in target.parents if not folder.exists()]
        target.parent.mkdir(parents=True, exist_ok=True)
        old = _status_of_file(target)
        partial.touch(0o600 if old else 0o666, exist_ok=False)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if before_replacing:
            before_replacing(partial)
        if old:
            _copy_permissions(target, old, partial)
        partial.replace(target)
        # Renaming does nothing if `claim` has given the file both names.
        partial.unlink(missing_ok=True)
    except BaseException as error:
        with suppress(OSError):
            partial.unlink(missing_ok=True)
            for folder in new_folders:
                folder.rmdir()
        if isinstance(error, OSError):
            cause = f"cannot be written ({error.strerror or error}); nothing was replaced"
            raise OSError(error.errno, cause, str(path)) from error
        raise


def claim(path: Path, written: Path) -> None:
    """Give `written` the name `path` too, unless another run has taken it in the meantime."""
    try:
        os.link(written, os.path.realpath(path))
    except OSError:  # Or the file system has no hard links.
        if path.exists():
            raise InputError(f"{path}: another run has just written it, and it is kept") from None


def _status_of_file(path: Path) -> os.stat_result | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(status.st_mode):
        raise OSError(errno.EINVAL, "it is not an ordinary file")
    return status


def _copy_permissions(old: Path, status: os.stat_result, new: Path) -> None:
    """As far as the user and the file system allow. Access lists are extended attributes."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
    if hasattr(os, "listxattr"):
        with suppress(OSError):
            for name in os.listxattr(old):
                with suppress(OSError):
                    os.setxattr(new, name, os.getxattr(old, name))
    with suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode))


class _CheckedFile(io.BufferedRandom):
    """A file that keeps its descriptor to itself, so that Python checks every write.

    Given a descriptor, Pillow and NumPy write to it directly, and can miss that the disk took only
    a part of the data.
    """

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextmanager
def atomic_file(
    path: Path, before_replacing: Callable[[Path], None] | None = None
) -> Iterator[BinaryIO]:
    """Like `atomic_path`, but yield an open file on which every failed write raises."""
    with (
        atomic_path(path, before_replacing) as partial,
        _CheckedFile(io.FileIO(str(partial), "w+")) as file,
    ):
        yield file


def check_creatable(path: Path) -> None:
    """Fail before the work, not after it."""
    folder = next(parent for parent in Path(os.path.realpath(path)).parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: cannot be written, as {folder} is not a writable folder")


def check_room(folder: Path, needed: int, subject: str) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{subject} needs {needed / 1e9:,.2f} GB, and {folder} has room for {free / 1e9:,.2f}"
        )


def with_home(name: str) -> Path:
    """`name` with ~ expanded. Unlike `Path.expanduser`, an unknown user is left as it is."""
    return Path(os.path.expanduser(name))  # noqa: PTH111


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def packaged(folder: str) -> Path:
    """A data folder that lies inside the package when installed, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder
