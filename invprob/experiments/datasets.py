"""Finding, downloading and loading a study's images."""

import hashlib
import http.client
import json
import os
import urllib.parse
import urllib.request
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from invprob.experiments.config import Study
from invprob.experiments.folders import is_of_a_run
from invprob.gan.data import load_faces
from invprob.io.folders import list_images
from invprob.io.images import read_plane
from invprob.restoration.inputs import take
from invprob.support.errors import InputError, naming
from invprob.support.files import atomic_path, with_home

_HOST = "https://raw.githubusercontent.com"
_LARGEST_DOWNLOAD = 2**24
_SOURCES: dict[str, dict[str, str]] = json.loads(
    Path(__file__).with_name("sources.json").read_text()
)


def data_folder(given: Path | None) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "invprob"
    return given or Path(os.environ.get("INVPROB_DATA") or cache)


def find_images(entry: str, folder: Path, data: Path) -> list[Path]:
    """A file or folder beside the config or in `data`; the paper's are fetched if missing."""
    known = [name for name in _SOURCES if entry in (name, name.split("/")[0], name.split(".")[0])]
    for root in (folder,) if known else (folder, data):
        path = root / with_home(entry)
        if (
            found := [path]
            if path.is_file()
            else list_images(path, is_of_a_run)
            if path.is_dir()
            else []
        ):
            return found
    if not known:
        raise InputError(f"images {entry!r}: there are none in {folder.resolve()} or {data}")
    return [_fetched(name, data) for name in known]


def _fetched(name: str, data: Path) -> Path:
    path, pinned = data / name, _SOURCES[name]
    if path.is_file():
        return path
    url = f"{os.environ.get('INVPROB_MIRROR', _HOST)}/{urllib.parse.quote(pinned['source'])}"
    remedy = f"save {url} as {path}, or point --data at a folder that has {name}"
    try:
        with urllib.request.urlopen(url, timeout=30) as response:
            content = response.read(_LARGEST_DOWNLOAD)
    except (OSError, http.client.HTTPException) as error:
        raise InputError(f"cannot download {name} ({error}); {remedy}") from None
    if hashlib.sha256(content).hexdigest() != pinned["sha256"]:
        raise InputError(f"the download of {name} has the wrong checksum; {remedy}")
    with atomic_path(path) as partial:
        partial.write_bytes(content)
    return path


def load_images(study: Study, paths: list[Path]) -> dict[str, Tensor]:
    """Each as (1, C, H, W), under its stem; under its path where stems repeat."""
    stems = [path.stem for path in paths]
    return {
        path.stem if stems.count(path.stem) == 1 else str(path): _load(study, path)
        for path in paths
    }


def _load(study: Study, path: Path) -> Tensor:
    if study.faces:
        return load_faces([path]).pixels.contiguous() / 255
    pages = read_plane(path, "image a file").planes()
    with naming(path):
        x = take(pages[0]).y
    if study.size is None or x.shape[2:] == (study.size, study.size):
        return x
    x = interpolate(x, (study.size, study.size), mode="bicubic", antialias=True)
    return torch.round(255 * x.clamp(0, 1)) / 255 if pages.dtype == "uint8" else x
