"""A scan as a folder with a TIFF or a PNG for each frame, in series that their names tell apart."""

import configparser
import functools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from invprob.io.checks import explaining, listed
from invprob.io.text import read_text
from invprob.support.checks import sides
from invprob.support.errors import InputError, naming
from invprob.tomography.stacks import Files, Stack, Values, in_memory

TIFF_SUFFIXES = (".tif", ".tiff")
FRAME_SUFFIXES, NIKON = (*TIFF_SUFFIXES, ".png"), ".xtekct"
_FIELDS = {"flats": "flat|white|bright|open|openbeam|ff|ob", "darks": "dark|df"}
_NUMBER = r"(?:(?<=[_ ])[-+])?\d+(?:[.,]\d+)?"
# The views are taken without asking if no other series has this share of their number.
_FEW = 0.25


def series_in(folder: Path, files: Files) -> Iterator[tuple[str, Stack]]:
    """Each series under its name, like scan_#, but for the "data" and the fields."""
    found = (p for p in folder.iterdir() if p.suffix.lower() in FRAME_SUFFIXES and p.name[0] != ".")
    series = _series([p for p in found if p.resolve() not in files.apart])
    if not series:
        raise InputError(
            "holds no TIFF or PNG files; give a scan's file, or a folder of projections"
        )
    # A word that every name has, as in dark_rock_1 and dark_rock_flat_1, is the object's.
    common = set.intersection(*map(_words, series))
    groups: dict[str, list[Path]] = {}
    for name, paths in series.items():
        own = _words(name) - common
        kinds = (
            kind
            for kind, words in _FIELDS.items()
            if any(re.fullmatch(f"({words})(field|current|image)?s?", word) for word in own)
        )
        groups.setdefault(next(kinds, name), []).extend(paths)
    rest, labels = sorted(set(groups) - set(_FIELDS), key=lambda n: -len(groups[n])), {}
    if rest and all(len(groups[name]) < _FEW * len(groups[rest[0]]) for name in rest[1:]):
        groups["data"] = groups.pop(rest[0])
        if rest[1:]:
            labels["note"] = f"{listed(rest[1:])} was left out; name fields with --flats or --darks"
    for name, paths in groups.items():
        shape = _plane(paths[0], None).shape
        stack = files.unpacked((len(paths), *shape), functools.partial(_planes, paths, shape))
        yield name, replace(stack, labels=labels | {"axes": "theta:y:x"})
    if settings := sorted(
        p for p in folder.iterdir() if p.suffix.lower() == NIKON and p.name[0] != "."
    ):
        with naming(settings[0].name):
            yield from _nikon(settings[0], len(groups.get("data", ())))


def _nikon(path: Path, views: int) -> Iterator[tuple[str, Stack]]:
    """The geometry, under the names that other files give it."""
    file = configparser.ConfigParser(strict=False, interpolation=None)
    try:
        file.read_string(read_text(path, "cp1252"))
        names = "SrcToObject", "SrcToDetector", "DetectorPixelSizeX", "InitialAngle", "AngularStep"
        source, throw, pixel, first, step = (
            float(file.get("XTekCT", n).replace(",", ".")) for n in names
        )
    except (configparser.Error, ValueError) as error:
        raise InputError(f"cannot be read ({' '.join(str(error).split())})") from None
    found = {"distanceSourceOrigin": source, "distanceSourceDetector": throw, "pixelSize": pixel}
    for name, value in (found | {"angles": first + step * np.arange(views)}).items():
        yield name, in_memory(np.atleast_1d(value))


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def _series(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """Files whose names differ only in their numbers, in the order of those."""
    alike: dict[str, dict[str, list[Path]]] = {}
    for path in sorted(paths, key=lambda p: (_numbers(p), p.name)):
        runs = alike.setdefault(re.sub(_NUMBER, "#", path.stem), {})
        runs.setdefault(re.sub(r"\d+(?=\D*$)", "#", path.stem), []).append(path)
    series: dict[str, list[Path]] = {}
    for name, runs in alike.items():
        # In scan1_0 … scan2_0 …, the count begins again.
        firsts = {tuple(_numbers(path)[-1] for path in run[1:3]) for run in runs.values()}
        is_repeated = len(firsts) == 1 < len(runs) and len(firsts.pop()) > 1
        is_repeated &= len(runs) < min(map(len, runs.values()))
        series |= runs if is_repeated else {name: [path for run in runs.values() for path in run]}
    return series


def _numbers(path: Path) -> list[float]:
    return [float(number.replace(",", ".")) for number in re.findall(_NUMBER, path.stem)]


def _planes(paths: Sequence[Path], shape: tuple[int, ...]) -> Iterator[Values]:
    return (_plane(path, shape) for path in paths)


def _plane(path: Path, shape: tuple[int, ...] | None) -> Values:
    try:
        with explaining("PNG" if (is_png := path.suffix.lower() == ".png") else "TIFF"):
            plane = imagecodecs.png_decode(path.read_bytes()) if is_png else tifffile.imread(path)
    except InputError as error:
        raise InputError(f"{path.name} {error}") from None
    if plane.shape[2:] in ((3,), (4,)) and not np.ptp(plane[..., :3], 2).any():
        plane = plane[..., 0]
    if plane.size != math.prod(plane.shape[-2:]) or plane.shape[-2:] != (shape or plane.shape[-2:]):
        raise InputError(
            f"{path.name} is {sides(plane.shape)}, but a folder must hold one grey projection in "
            "each file, all of one size; name scans that are whole stacks one by one"
        )
    return plane.reshape(plane.shape[-2:])
