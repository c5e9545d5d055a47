"""Finding and opening the image files in folders and zip files."""

import io
import os
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple, TypeAlias

from PIL import Image, ImageOps

from invprob.io.formats import SUFFIXES, suffix_of
from invprob.io.images import read_pictures
from invprob.io.picture import Picture
from invprob.support.errors import InputError

Sources: TypeAlias = Sequence[str | os.PathLike[str]]


class ImageFile(NamedTuple):
    """A file of its own, which has a `path`, or a member of a zip file."""

    name: str
    read: Callable[[], bytes]
    path: Path | None = None

    def pictures(self) -> list[Picture]:
        """As `ip.read` reads them; none if the file is damaged."""
        try:
            if self.path:
                return read_pictures(self.path)
            with tempfile.TemporaryDirectory(prefix="invprob-") as folder:
                copy = Path(folder, f"member{suffix_of(PurePosixPath(self.name))}")
                copy.write_bytes(self.read())
                return read_pictures(copy)
        except (InputError, zipfile.BadZipFile, zlib.error):
            return []

    def decode(self) -> Image.Image | None:
        """The image, upright, or None if it is damaged. It is quicker for many small files."""
        try:
            return ImageOps.exif_transpose(Image.open(io.BytesIO(self.read())))
        except (OSError, ValueError, zipfile.BadZipFile, zlib.error, Image.DecompressionBombError):
            return None


@contextmanager
def image_files(sources: Sources) -> Iterator[list[ImageFile]]:
    """The files of each source, sorted by name. They can be read until the block ends."""
    with ExitStack() as archives:
        yield [file for source in sources for file in _entries(Path(source), archives)]


def _entries(source: Path, archives: ExitStack) -> list[ImageFile]:
    if not source.exists():
        raise InputError(f"{source}: no such file or folder")
    if source.is_dir():
        entries = _folder_entries(source, archives)
    elif suffix_of(source) in SUFFIXES:
        entries = [ImageFile(source.name, source.read_bytes, source)]
    else:
        entries = _zip_entries(source, archives)
    if not entries:
        raise InputError(f"{source}: holds no images; give a folder or a zip file of them")
    return entries


def _folder_entries(folder: Path, archives: ExitStack) -> list[ImageFile]:
    # torchvision keeps the zip beside what it unpacked, so zips count only where nothing else does.
    files = sorted(folder.rglob("*"))
    images = [path for path in files if _is_image(path.relative_to(folder).as_posix())]
    if images:
        return [ImageFile(path.name, path.read_bytes, path) for path in images]
    zips = [path for path in files if path.suffix.lower() == ".zip"]
    return [entry for path in zips for entry in _zip_entries(path, archives)]


def _zip_entries(path: Path, archives: ExitStack) -> list[ImageFile]:
    try:
        archive = archives.enter_context(zipfile.ZipFile(path))
    except zipfile.BadZipFile:
        with path.open("rb") as file:
            start = file.read(1024).lower()
        if b"<html" in start or b"<!doctype" in start:
            cause = "is a web page, not a zip file (a download quota or sign-in page?)"
        else:
            cause = "is not a zip file, or was cut short"
        raise InputError(f"{path}: {cause}; download it again") from None
    members = sorted(filter(_is_image, archive.namelist()))
    return [ImageFile(PurePosixPath(name).name, partial(archive.read, name)) for name in members]


def _is_image(name: str) -> bool:
    path = PurePosixPath(name)
    hidden = any(part.startswith((".", "__MACOSX")) for part in path.parts)
    return suffix_of(path) in SUFFIXES and not hidden
