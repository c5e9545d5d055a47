"""What the restoring commands do with their files."""

import json
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from invprob.cli import facts
from invprob.cli.jobs import Job, check_apart, is_among_inputs, plan_jobs
from invprob.cli.ledger import NAME, Ledger
from invprob.cli.options import check_figure, check_new
from invprob.cli.tasks import FileTask, peak_of, run_task
from invprob.cli.terminal import BAD_INPUT, complain, progress_bar, show_warning
from invprob.io import formats
from invprob.io.checks import Wanted, listed
from invprob.io.fitting import holds_floats, holds_missing
from invprob.io.identify import identify
from invprob.io.images import check_writable, read_pictures, write_pictures
from invprob.io.kernels import check_kernel_name, write_kernel
from invprob.io.picture import Array, Picture
from invprob.io.position import has_position, without_position
from invprob.io.resampling import recalibrated, with_flux_kept
from invprob.restoration.progress import share
from invprob.support.devices import any_rank, choose_device, process_group, rank, world_size
from invprob.support.errors import InputError, naming
from invprob.support.files import atomic_file, check_creatable, claim
from invprob.support.memory import memory_errors


@dataclass(frozen=True)
class _Run:
    """What all the files of one command share."""

    task: FileTask
    inputs: tuple[Path, ...]
    output: Path
    part: str | None
    prior: str | None
    reference: Path | None
    figure: Path | None
    save_kernel: Path | None
    uncertainty: Path | None
    no_position: bool
    overwrite: bool
    ledger: Ledger
    settings: dict[str, Any]

    def truth_for(self, job: Job) -> Path | None:
        is_folder = self.reference is not None and self.reference.is_dir()
        return self.reference / job.name if self.reference and is_folder else self.reference

    def listing(self, path: Path, job: Job | None = None) -> Callable[[Path], None]:
        """What to do with the finished file, just before it becomes `path`."""
        is_apart = not is_among_inputs(path, self.inputs, self.output)

        def record(written: Path) -> None:
            if not is_apart or (job and job.is_one_of_many):
                self.ledger.record(path, written, bool(job and job.is_in_place), is_apart)
            if not self.overwrite:
                claim(path, written)

        return record


def restore_files(
    task: FileTask,
    inputs: tuple[Path, ...],
    output: Path,
    suffix: str | None = None,
    part: str | None = None,
    prior: str | None = None,
    weights: Path | None = None,
    reference: Path | None = None,
    figure: Path | None = None,
    save_kernel: Path | None = None,
    uncertainty: Path | None = None,
    no_position: bool = False,
    as_json: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> int:
    """Run `task` on each file, with `settings` as its keywords. Returns the exit status."""
    settings["device"] = choose_device(settings["device"])
    extras = reference, figure, save_kernel, uncertainty, no_position
    run = _Run(task, inputs, output, part, prior, *extras, overwrite, Ledger(task.name), settings)
    jobs = _checked_jobs(run, suffix, [*task.helpers, *filter(None, (weights, reference))])
    if figure:
        check_figure(figure, overwrite)
    if save_kernel:
        check_new(save_kernel, overwrite)
        check_kernel_name(save_kernel)
    if uncertainty:
        check_new(uncertainty, overwrite)
        if not holds_floats(uncertainty):
            raise InputError(f"{uncertainty}: deviations are floats, so end it in .tif or .npy")
        settings["uncertainty"] = True
    settings |= _prior_keyword(prior, weights)
    failures = 0
    for job in jobs[rank() :: world_size()]:
        try:
            if job.is_one_of_many and (reason := _reason_to_skip(run, job)):
                run.ledger.check_settings(job.target)
                click.echo(f"{job.target}: {reason}", err=True)
                continue
            check_new(job.target, overwrite)
            with memory_errors(job.source):
                found = _restore_file(run, job)
            click.echo(json.dumps(found) if as_json else (task.describe or facts.describe)(found))
            for note in found["notes"]:
                show_warning(f"{job.source}: {note}")
        except (InputError, OSError, MemoryError) as error:
            complain(error)
            failures += 1
    if failures and len(jobs) > 1:
        click.echo(f"invprob: {failures} of {len(jobs)} files failed", err=True)
    # torchrun ends the other ranks as soon as one exits with an error.
    with process_group(cpu := choose_device("cpu")):
        return BAD_INPUT * any_rank(failures > 0, cpu)


def _prior_keyword(name: str | None, weights: Path | None) -> dict[str, Any]:
    """Nothing if none was asked for, so that the library's default holds."""
    if name == "drunet":
        from invprob.interop import drunet

        return {"prior": drunet(weights)}
    if name == "learned" and weights:
        from invprob.priors.learned import Learned

        return {"prior": Learned(weights)}
    if weights:
        raise InputError("--weights goes with --prior learned or --prior drunet")
    return {"prior": name} if name else {}


def _checked_jobs(run: _Run, suffix: str | None, helpers: list[Path]) -> list[Job]:
    # A reference may be the input itself, to measure how little was changed.
    to_leave_out = [path for path in helpers if path not in run.inputs]
    jobs, left_out = plan_jobs(run.inputs, run.output, suffix, run.ledger, to_leave_out)
    if left_out and rank() == 0:
        reason = "as results of this command, or its kernel, mask or reference"
        click.echo(f"invprob: left out, {reason}: {listed(left_out)}", err=True)
    if run.reference and not run.reference.exists():
        raise InputError(f"{run.reference}: no such file or folder")
    extras = [path for path in (run.figure, run.save_kernel, run.uncertainty) if path]
    if len(jobs) > 1 and (extras or (run.reference and not run.reference.is_dir())):
        flags = "--figure, --save-kernel, --uncertainty and a file as --reference"
        raise InputError(f"{flags} go with one input only")
    helpers = [*helpers, *filter(None, map(run.truth_for, jobs))]
    check_apart((job.target for job in jobs), helpers)
    elsewhere = [job.target for job in jobs if not job.is_in_place]
    check_apart([*elsewhere, *extras], [*helpers, *(job.source for job in jobs)])
    return jobs


def _reason_to_skip(run: _Run, job: Job) -> str | None:
    if job.is_in_place and run.ledger.is_result(job.source):
        return f"is a result of {run.task.name} already, so it is kept; {NAME} beside it says so"
    if not job.is_in_place and job.target.is_file() and not run.overwrite:
        return "exists, so it is kept; --overwrite redoes it"
    return None


def _restore_file(run: _Run, job: Job) -> dict[str, Any]:
    task, pictures = run.task, read_pictures(job.source, Wanted(run.part))
    check_writable(job.target, pictures[0], task.sides(pictures[0]))
    check_creatable(job.target)
    kind = formats.output_format(job.target)
    pictures = pictures if kind.has_parts else pictures[:1]
    truth = run.truth_for(job)
    reference = facts.read_reference(truth, pictures[0], task.sides(pictures[0])) if truth else None
    start, peaks = time.perf_counter(), [run.settings.get("peak") or peak_of(p) for p in pictures]
    restored, deviations, results = [], [], []
    with naming(job.source), progress_bar(job.source.name) as update:
        for index, (picture, peak) in enumerate(zip(pictures, peaks, strict=True)):
            settings = run.settings | {"peak": peak}
            progress = share(update, index, len(pictures))
            new, std, pieces = run_task(task, picture, settings, progress, holds_missing(kind))
            restored.append(new)
            deviations += [] if std is None else [_plain_picture(std, new)]
            results += pieces
    found = facts.gather(job, task, peaks[0], results, time.perf_counter() - start)
    if not task.gather and (prior := run.prior or results[0].prior):
        found["prior"] = prior
    listing = run.listing(job.target, job)
    if task.spacing and kind is formats.TIFF:
        restored = [recalibrated(picture, task.spacing) for picture in restored]
    if run.no_position:
        restored = list(map(without_position, restored))
    if _is_unchanged(job, pictures, restored) and not (
        run.no_position and any(map(has_position, pictures))
    ):
        # Encoding it again would cost a JPEG some of its quality.
        with atomic_file(job.target, listing) as file, job.source.open("rb") as source:
            shutil.copyfileobj(source, file)
    else:
        written = list(map(with_flux_kept, restored)) if kind is formats.FITS else restored
        write_pictures(job.target, written, peaks[0], listing)
    _mention_other_images(job, pictures, kind)
    if reference is not None:
        found |= facts.scores(pictures[0], restored[0], reference, peaks[0])
    kernel = results[0].kernel.cpu().numpy() if "kernel" in task.tells else None
    field = results[0].field
    if run.save_kernel and kernel is not None:
        write_kernel(run.save_kernel, field or kernel, run.listing(run.save_kernel))
        if len(results) > 1:
            click.echo(f"{run.save_kernel}: is the kernel of the first page", err=True)
    if run.uncertainty:
        write_pictures(run.uncertainty, deviations, None, run.listing(run.uncertainty))
    if run.figure:
        from invprob.support.figures import save_figure

        kernel = field.kernels.numpy() if field else kernel
        draw = task.draw or partial(facts.comparison, truth=reference, peak=peaks[0], kernel=kernel)
        drawn = draw(pictures[0], restored[0], *deviations[:1])
        save_figure(drawn, run.figure, run.listing(run.figure))
    return found


def _plain_picture(values: Array, like: Picture) -> Picture:
    return Picture(values, like.axes, like.spacing, like.units, name=like.name, index=like.index)


def _is_unchanged(job: Job, before: list[Picture], after: list[Picture]) -> bool:
    """Whether the input's own bytes are the result."""
    kind = formats.output_format(job.target)
    is_named_alike = formats.suffix_of(job.source) == formats.suffix_of(job.target)
    if not (is_named_alike or kind is formats.JPEG) or identify(job.source) is not kind:
        return False
    pairs = ((old.with_alpha(), new.with_alpha()) for old, new in zip(before, after, strict=True))
    return all(old.dtype == new.dtype and np.array_equal(old, new, True) for old, new in pairs)


def _mention_other_images(job: Job, restored: list[Picture], kind: formats.Format) -> None:
    done, parts = {picture.index for picture in restored}, restored[0].parts
    others = [
        part.name or index
        for index, part in enumerate(parts)
        if index not in done
        and (isinstance(part, Picture) or (kind is formats.FITS and part.is_picture))
    ]
    if others and kind.has_parts:
        names = listed([picture.name or picture.index for picture in restored])
        advice = f"not {listed(others)}; --part picks what to restore"
        click.echo(f"{job.target}: restored {names}, and {advice}", err=True)
