"""The work of `invprob reconstruct`: each scan in slabs, which the ranks of `torchrun` share."""

import dataclasses
import hashlib
import json
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
import torch.distributed as dist

import invprob
from invprob.cli.jobs import check_apart
from invprob.cli.ledger import Ledger
from invprob.cli.options import check_figure, check_new
from invprob.cli.terminal import BAD_INPUT, complain, progress_bar, show_warning
from invprob.mri.scans import open_kspace, reconstruction
from invprob.support.devices import any_rank, choose_device, process_group, rank, world_size
from invprob.support.errors import InputError, naming
from invprob.support.files import check_creatable
from invprob.support.memory import available_bytes, memory_errors
from invprob.tomography import volumes
from invprob.tomography.angles import parse_angles
from invprob.tomography.containers import SUFFIXES
from invprob.tomography.folders import FRAME_SUFFIXES, NIKON, TIFF_SUFFIXES
from invprob.tomography.scans import Given, open_scan
from invprob.tomography.stacks import Files
from invprob.tomography.survey import Choices, Reconstruction, survey

# A generous count of the float32 copies of a slice, and of its sinogram, that solving it holds.
_COPIES = 24
_CPU = torch.device("cpu")


class _OtherRankFailed(Exception):
    """That rank has said why."""


@dataclasses.dataclass(frozen=True)
class _Job:
    """`targets` are the slices' file, and perhaps their deviations'."""

    source: Path
    targets: list[Path]
    rows: slice
    may_replace: bool
    settings: str

    def digest(self, facts: object) -> bytes:
        """Equal for runs that compute the same slices, so that one may finish another's file."""
        paths = sorted(self.source.iterdir()) if self.source.is_dir() else [self.source]
        scan = [
            p for p in paths if p == self.source or p.suffix.lower() in (*FRAME_SUFFIXES, NIKON)
        ]
        stamps = [(p.name, p.stat().st_size, p.stat().st_mtime_ns) for p in scan]
        described = invprob.__version__, self.settings, stamps, facts
        return hashlib.sha256(repr(described).encode()).digest()


def reconstruct_files(
    inputs: tuple[Path, ...],
    output: Path,
    rows: slice,
    fbp: bool,
    overwrite: bool,
    device: str,
    as_json: bool,
    uncertainty: Path | None,
    figure: Path | None,
    **flags: Any,
) -> int:
    """Returns the exit status."""
    helpers = [path for path in (flags["flats"], flags["darks"], flags["trajectory"]) if path]
    if flags["angles"] is not None:
        helpers.append(Path(flags["angles"][:255]))
        with naming(f"--angles {flags['angles'][:60]}"):
            flags["angles"] = parse_angles(flags["angles"])
    given = Given(**{field.name: flags.pop(field.name) for field in dataclasses.fields(Given)})
    flags["prior"] = None if fbp else flags["prior"]
    choices, chosen = Choices(**flags, uncertainty=bool(uncertainty)), choose_device(device)
    jobs, failures = _jobs(inputs, output), 0
    extras = [path for path in (uncertainty, figure) if path]
    if extras and len(jobs) > 1:
        raise InputError("--uncertainty and --figure go with one scan only")
    if uncertainty and fbp:
        raise InputError("--uncertainty needs a prior, and --fbp has none; leave one out")
    if figure:
        check_figure(figure, overwrite)
    sources, targets = zip(*jobs, strict=True)
    check_apart([*targets, *extras], [*sources, *helpers])
    ledger = Ledger("reconstruct")
    with process_group(chosen):
        for source, target in jobs:
            try:
                if len(jobs) > 1 and any_rank(target.exists() and not overwrite, _CPU):
                    ledger.check_settings(target)
                    click.echo(f"{target}: exists; pass --overwrite to redo it", err=True)
                    continue
                written = [target, *filter(None, [uncertainty])]
                with _together():
                    for path in written:
                        volumes.check_name(path)
                        check_new(path, overwrite)
                        check_creatable(path)
                job = _Job(source, written, rows, overwrite, ledger.settings)
                facts = _reconstruct(job, given, choices, chosen)
                if figure and rank() == 0:
                    _draw(written, figure)
                if len(jobs) > 1 and rank() == 0:
                    ledger.record(target, target, is_apart=True)
            except (InputError, OSError, MemoryError, _OtherRankFailed) as error:
                failures += 1
                if not isinstance(error, _OtherRankFailed):
                    complain(error)
                continue
            if rank() == 0:
                click.echo(json.dumps(facts) if as_json else _described(facts))
                for note in facts["notes"]:
                    show_warning(f"{source}: {note}")
        # torchrun ends the other ranks as soon as one exits with an error.
        return BAD_INPUT * any_rank(failures > 0, _CPU)


def _jobs(inputs: Sequence[Path], output: Path) -> list[tuple[Path, Path]]:
    sources = [scan for path in inputs for scan in _scans_at(path)]
    is_one = len(inputs) == len(sources) == 1 and (not inputs[0].is_dir() or sources[0].is_dir())
    if is_one and output.suffix and not output.is_dir():
        return [(sources[0], output)]
    if output.is_file() or (output.suffix.lower() in SUFFIXES and not output.is_dir()):
        raise InputError(
            f"{output}: is one file, and there are several scans; give a folder. If the inputs "
            "are one scan's projections, name their folder"
        )
    return [(source, output / f"{source.resolve().stem}.tif") for source in sources]


def _scans_at(path: Path) -> list[Path]:
    """A folder is one scan's projections, unless it holds whole scans in other formats."""
    if not path.is_dir():
        return [path.parent if path.suffix.lower() == NIKON else path]
    files = sorted(file for file in path.iterdir() if not file.name.startswith("."))
    scans = [file for file in files if file.suffix.lower() in set(SUFFIXES) - set(TIFF_SUFFIXES)]
    projections = [file for file in files if file.suffix.lower() in FRAME_SUFFIXES]
    return scans if len(scans) >= max(len(projections), 1) else [path]


@contextmanager
def _together() -> Iterator[None]:
    """If the block fails on one rank, it does on all, so that none waits for the others."""
    try:
        yield
    except Exception:
        any_rank(True, _CPU)
        raise
    if any_rank(False, _CPU):
        raise _OtherRankFailed


@torch.no_grad()
def _reconstruct(job: _Job, given: Given, choices: Choices, device: torch.device) -> dict[str, Any]:
    source, target, rows = job.source, job.targets[0], job.rows
    start = time.perf_counter()
    scratch = next(folder for folder in target.resolve().parents if folder.exists())
    with ExitStack() as opened, ExitStack() as writing:
        with _together(), memory_errors(source), naming(source):
            found = _surveyed(source, given, choices, device, Files(opened, scratch, rows))
            if not (wanted := range(found.shape[0])[rows]):
                raise InputError(
                    f"has rows 0 to {found.shape[0] - 1}, and --rows names none of them"
                )
        slab, shape = found.slab, (len(wanted),) * (len(wanted) > 1) + found.shape[1:]
        shared: list[Any] = [None, None, slab]
        with _together():
            if rank() == 0:
                layout = shape, found.voxel, job.digest(shape), job.may_replace
                files = [writing.enter_context(volumes.writing(t, *layout)) for t in job.targets]
                shared[:2] = files, np.all([file.written() for file in files], 0)
        if world_size() > 1:
            dist.broadcast_object_list(shared)
        files, written, slab = shared
        firsts = [k for k in range(0, len(wanted), slab) if not written[k : k + slab].all()]
        firsts = firsts[rank() :: world_size()]
        with _together(), memory_errors(source), progress_bar(source.name, "slab") as update:
            for done, first in enumerate(firsts):
                update(done, len(firsts))
                part = wanted[first : first + slab]
                with naming(source):
                    slices = found.slices(slice(part.start, part.stop))
                for file, values in zip(files, slices, strict=True):
                    file.write(first, values)
        with _together():
            writing.close()
    method = {"prior": choices.prior, "seconds": round(time.perf_counter() - start, 2)}
    names = {"input": str(source), "output": str(target), "shape": list(shape)}
    resumed = [f"{written.sum()} slices were taken over from a stopped run"] * bool(written.any())
    return names | found.facts | method | {"notes": [*found.notes, *resumed]}


def _surveyed(
    source: Path, given: Given, choices: Choices, device: torch.device, files: Files
) -> Reconstruction:
    """With slabs that fit in memory, and of which each rank gets some."""
    if kspace := open_kspace(source, files.opened, given.part, given.trajectory, choices.size):
        return reconstruction(kspace, choices, device)
    scan = open_scan(source, given, files)
    views, rows, columns = scan.projections.shape
    _check_memory(choices.size, views, columns, device)
    found = survey(scan, choices, device)
    fit = available_bytes(device) // _bytes_for_a_slice(found.shape[1], views, columns)
    share = math.ceil(min(len(range(rows)[files.rows]), fit) / world_size())
    return dataclasses.replace(found, slab=max(min(found.slab, share), 1))


def _draw(paths: list[Path], figure: Path) -> None:
    from invprob.support.figures import picture_grid, save_figure, scaled_panel

    middles = map(volumes.middle_slice, paths)
    panels = list(map(scaled_panel, ("middle slice", "uncertainty"), middles))
    save_figure(picture_grid([panels], 5), figure)


def _bytes_for_a_slice(side: int, views: int, columns: int) -> int:
    return 4 * _COPIES * (side**2 + views * columns)


def _check_memory(size: int | None, views: int, columns: int, device: torch.device) -> None:
    needed = _bytes_for_a_slice(size or columns, views, columns)
    if needed > (free := available_bytes(device)):
        raise InputError(
            f"a slice of {size or columns:,} pixels a side from {views:,} views needs "
            f"{needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} are free; pass a smaller --size"
        )


def _described(facts: dict[str, Any]) -> str:
    count, (height, width) = math.prod(facts["shape"][:-2]), facts["shape"][-2:]
    parts = [f"{facts['output']}: {count} slice{'s' * (count > 1)} of {width}×{height}"]
    if "views" in facts:
        parts[0] += f" from {facts['views']} views" + " of a cone" * (facts["beam"] == "cone")
        parts.append(f"centre {facts['centre']:g}")
    parts += [f"{facts['coils']} coils"] if "coils" in facts else []
    parts.append(facts["prior"] or "filtered back-projection")
    if "noise" in facts:
        parts.append(f"noise {facts['noise']:.2g}, {facts['iterations']} iterations")
    return ", ".join([*parts, f"{facts['seconds']:.1f} s"])
