"""Which input file goes to which output file, so that none is lost or restored twice."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from invprob.cli.ledger import Ledger
from invprob.io.folders import is_zarr, list_images
from invprob.io.formats import (
    RAW_SUFFIXES,
    SUFFIXES,
    WRITTEN,
    suffix_of,
    without_suffix,
    written_suffix,
)
from invprob.support.errors import InputError


@dataclass(frozen=True)
class Job:
    """`name` is the path below the input folder, and `is_one_of_many` lets a rerun skip it."""

    source: Path
    target: Path
    name: Path
    is_one_of_many: bool

    @property
    def is_in_place(self) -> bool:
        return identity(self.source) == identity(self.target)


def real(path: Path) -> Path:
    """Unlike `Path.resolve`, this does not raise for a loop of links."""
    return Path(os.path.realpath(path))


def identity(path: Path) -> object:
    """Equal for paths where writing one changes the other: through links, or a change of case."""
    try:
        status = path.stat()
    except OSError:
        return real(path)
    # Replacing one of several hard links leaves the others as they were.
    return (status.st_dev, status.st_ino) if status.st_nlink == 1 and status.st_ino else real(path)


def plan_jobs(
    inputs: Sequence[Path],
    output: Path,
    suffix: str | None,
    ledger: Ledger,
    helpers: Sequence[Path] = (),
) -> tuple[list[Job], list[Path]]:
    """The jobs, and the files left out for being earlier results or `helpers`, such as a mask."""
    is_one_file = len(inputs) == 1 and (not inputs[0].is_dir() or is_zarr(inputs[0]))
    if is_one_file and not output.is_dir() and (output.suffix or output.exists()):
        return [Job(inputs[0], output, Path(inputs[0].name), False)], []
    if output.is_file() or (suffix_of(output) in SUFFIXES and not output.is_dir()):
        raise InputError(f"{output}: is one file, and there are several inputs; give a folder")
    wanted, left_out, helping = [], [], set(map(identity, helpers))
    for source, name in (pair for given in inputs for pair in _sources(given, output, helping)):
        is_beside = not is_one_file and real(source).is_relative_to(real(output))
        earlier = ledger.is_result(source) if is_beside else None
        if not is_one_file and (identity(source) in helping or (earlier and not earlier.in_place)):
            left_out.append(source)
        else:
            wanted.append(Job(source, output / _result_name(name, suffix), name, not is_one_file))
    jobs: dict[object, Job] = {}
    for job in _with_raw_twins_apart(wanted):
        other = jobs.setdefault(identity(job.target), job).source
        if identity(other) != identity(job.source):
            clash = f"{other} and {job.source} would both become {job.target}"
            raise InputError(f"{clash}; run them apart")
    return list(jobs.values()), left_out


def _with_raw_twins_apart(jobs: list[Job]) -> Iterator[Job]:
    """Cameras save a.jpg beside a.nef. If both would become a.png, the raw one is a-nef.png."""
    taken = {job.target for job in jobs if suffix_of(job.source) not in RAW_SUFFIXES}
    for job in jobs:
        if (suffix := suffix_of(job.source)) in RAW_SUFFIXES and job.target in taken:
            stem = job.source.stem
            name = f"{stem}-{suffix[1:]}{job.target.name.removeprefix(stem)}"
            yield replace(job, target=job.target.with_name(name))
        else:
            yield job


def _sources(given: Path, output: Path, helping: set[object]) -> list[tuple[Path, Path]]:
    if not given.is_dir() or is_zarr(given):
        return [(given, Path(given.name))]
    apart = {identity(output), *helping}
    files = list_images(given, lambda path: path.is_dir() and identity(path) in apart)
    if not files:
        raise InputError(f"{given}: holds no images")
    return [(file, file.relative_to(given)) for file in files]


def _result_name(name: Path, wanted: str | None) -> Path:
    if wanted is None and suffix_of(name) in WRITTEN:
        return name
    return name.with_name(without_suffix(name) + (wanted or written_suffix(name)))


def is_among_inputs(path: Path, inputs: Sequence[Path], output: Path) -> bool:
    """Whether the same command, or the same pattern in a shell, would take `path` as an input."""
    folder, results = real(path.parent), real(output)
    for given in inputs:
        if not given.is_dir():
            if len(inputs) > 1 and folder == real(given.parent):
                return True
        elif folder.is_relative_to(top := real(given)):
            is_set_apart = top in results.parents and folder.is_relative_to(results)
            if not is_set_apart:
                return True
    return False


def check_apart(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse outputs that would replace an input, or one another."""
    taken = {identity(path): f"the input {path}" for path in inputs}
    for path in outputs:
        if (place := identity(path)) in taken:
            raise InputError(f"{path}: would replace {taken[place]}; choose another output")
        taken[place] = f"the output {path}"
