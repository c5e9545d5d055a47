"""Reading CelebA, or any other collection of faces, as 64×64 images."""

import io
import os
import zipfile
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, ImageOps
from torch import Tensor

from invprob._errors import InputError
from invprob.gan.networks import SIDE

_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff"}
_CELEBA_SIZE = (178, 218)
_CELEBA_CROP = 108
_CHUNK = 1024

_Entry = tuple[str, Callable[[], bytes]]


@dataclass(frozen=True)
class Faces:
    """`pixels` is uint8 (N, 3, 64, 64), in the order of `names`."""

    pixels: Tensor
    names: list[str]
    unreadable: list[str]


def load_faces(
    sources: Sequence[str | os.PathLike[str]],
    limit: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Faces:
    """Read the first `limit` faces from image files, folders and zip files, each sorted by name.

    Aligned CelebA originals (178×218) give their 108×108 centre, other sizes their central
    square, resized bilinearly to 64×64. `progress(done, total)` is called now and then.
    """
    with ExitStack() as archives, ThreadPoolExecutor(os.cpu_count()) as pool:
        entries = [entry for source in sources for entry in _entries(Path(source), archives)]
        entries = entries[:limit]
        pixels = np.empty((len(entries), SIDE, SIDE, 3), np.uint8)
        names: list[str] = []
        unreadable: list[str] = []
        for start in range(0, len(entries), _CHUNK):
            chunk = entries[start : start + _CHUNK]
            for (name, _), face in zip(chunk, pool.map(_decode, chunk), strict=True):
                if face is None:
                    unreadable.append(name)
                else:
                    pixels[len(names)] = face
                    names.append(name)
            if progress:
                progress(start + len(chunk), len(entries))
    if not names:
        where = ", ".join(map(str, sources))
        raise InputError(f"{where}: none of the {len(entries)} image files can be read")
    return Faces(torch.from_numpy(pixels[: len(names)]).permute(0, 3, 1, 2), names, unreadable)


def _entries(source: Path, archives: ExitStack) -> list[_Entry]:
    if not source.exists():
        raise InputError(f"{source}: no such file or folder")
    if source.is_dir():
        entries = _folder_entries(source, archives)
    elif source.suffix.lower() in _SUFFIXES:
        entries = [(source.name, source.read_bytes)]
    else:
        entries = _zip_entries(source, archives)
    if not entries:
        raise InputError(f"{source}: holds no images; give a folder or a zip file of faces")
    return entries


def _folder_entries(folder: Path, archives: ExitStack) -> list[_Entry]:
    # torchvision keeps the zip beside what it unpacked, so zips count only where nothing else does.
    files = sorted(folder.rglob("*"))
    images = [path for path in files if _is_image(path.relative_to(folder).as_posix())]
    if images:
        return [(path.name, path.read_bytes) for path in images]
    zips = [path for path in files if path.suffix.lower() == ".zip"]
    return [entry for path in zips for entry in _zip_entries(path, archives)]


def _zip_entries(path: Path, archives: ExitStack) -> list[_Entry]:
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
    return [(PurePosixPath(name).name, partial(archive.read, name)) for name in members]


def _is_image(name: str) -> bool:
    path = PurePosixPath(name)
    hidden = any(part.startswith((".", "__MACOSX")) for part in path.parts)
    return path.suffix.lower() in _SUFFIXES and not hidden


def _decode(entry: _Entry) -> NDArray[np.uint8] | None:
    try:
        image = ImageOps.exif_transpose(Image.open(io.BytesIO(entry[1]())))
        if image.mode.startswith("I;16"):  # Pillow would clip these, not scale them.
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        image = image.convert("RGB")
    except (OSError, ValueError, zipfile.BadZipFile, zlib.error, Image.DecompressionBombError):
        return None
    side = _CELEBA_CROP if image.size == _CELEBA_SIZE else min(image.size)
    left, top = (image.width - side) // 2, (image.height - side) // 2
    square = image.crop((left, top, left + side, top + side))
    return np.asarray(square.resize((SIDE, SIDE), Image.Resampling.BILINEAR))
