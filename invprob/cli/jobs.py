"""Which input file goes to which output file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from invprob._errors import InputError
from invprob.io.images import SUFFIXES, list_images


@dataclass(frozen=True)
class Job:
    """`name` is the path below the input folder, and `is_one_of_many` lets a rerun skip it."""

    source: Path
    target: Path
    name: Path
    is_one_of_many: bool


def plan_jobs(inputs: Sequence[Path], output: Path, suffix: str | None) -> list[Job]:
    is_one_file = len(inputs) == 1 and not inputs[0].is_dir()
    if is_one_file and not output.is_dir() and (output.suffix or output.exists()):
        return [Job(inputs[0], output, Path(inputs[0].name), False)]
    if output.is_file() or (output.suffix.lower() in SUFFIXES and not output.is_dir()):
        raise InputError(f"{output}: is one file, and there are several inputs; give a folder")
    jobs: dict[Path, Job] = {}
    for source, name in (pair for given in inputs for pair in _sources(given, output)):
        wanted = f".{suffix.lstrip('.')}" if suffix else name.suffix
        target = output / name.with_suffix(
            wanted if suffix or wanted.lower() in SUFFIXES else ".png"
        )
        other = jobs.setdefault(target, Job(source, target, name, not is_one_file)).source
        if other.resolve() != source.resolve():
            raise InputError(f"{other} and {source} would both become {target}; run them apart")
    return list(jobs.values())


def _sources(given: Path, output: Path) -> list[tuple[Path, Path]]:
    if not given.is_dir():
        return [(given, Path(given.name))]
    inside = output.resolve() in given.resolve().parents or output.resolve() == given.resolve()
    files = [f for f in list_images(given) if inside or output.resolve() not in f.resolve().parents]
    if not files:
        raise InputError(f"{given}: holds no images")
    return [(file, file.relative_to(given)) for file in files]
