"""Several results as one download."""

import zipfile
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

from invprob.io.formats import without_suffix


def zipped(files: Iterable[Path], folder: Path) -> IO[bytes]:
    """A zip file in `folder` that goes when it is closed. Files of one name are numbered."""
    stream = TemporaryFile(dir=folder)  # noqa: SIM115
    taken: set[str] = set()
    with zipfile.ZipFile(stream, "w") as archive:
        for path in files:
            name, stem, number = path.name, without_suffix(path), 1
            while name.casefold() in taken:
                number += 1
                name = f"{stem}-{number}{path.name.removeprefix(stem)}"
            taken.add(name.casefold())
            archive.write(path, name)
    stream.seek(0)
    return stream
