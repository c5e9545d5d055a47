"""What deblur, upscale and inpaint do with their files."""

import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray

from invprob._devices import any_rank, choose_device, process_group, rank, world_size
from invprob._errors import InputError, naming
from invprob._files import check_creatable
from invprob.cli.jobs import Job, plan_jobs
from invprob.cli.options import check_figure, check_new
from invprob.cli.terminal import BAD_INPUT, complain, progress_bar
from invprob.io.images import check_writable, read_image, resampled, write_image
from invprob.restoration.api import Restoration
from invprob.restoration.arrays import white_level
from invprob.restoration.pipeline import share


@dataclass(frozen=True)
class Task:
    """`restore(image, **settings)` enlarges by `scale`, and puts pixel 0 at `first_at`."""

    restore: Callable[..., Restoration]
    scale: int = 1
    first_at: float = 0.0


def restore_files(
    task: Task,
    inputs: tuple[Path, ...],
    output: Path,
    suffix: str | None,
    weights: Path | None,
    reference: Path | None,
    figure: Path | None,
    as_json: bool,
    overwrite: bool,
    **settings: Any,
) -> int:
    """Returns the exit status."""
    settings["device"], jobs = choose_device(settings["device"]), plan_jobs(inputs, output, suffix)
    if len(jobs) > 1 and (figure or (reference and not reference.is_dir())):
        raise InputError("--figure, and a file as --reference, go with one input only")
    if figure:
        check_figure(figure, overwrite)
        if figure.resolve() in (jobs[0].source.resolve(), jobs[0].target.resolve()):
            raise InputError(f"{figure}: is also the input or output; give the figure its own name")
    if settings["prior"] == "drunet":
        from invprob.interop import drunet

        settings["prior"] = drunet(weights)
    elif weights:
        raise InputError("--weights goes with --prior drunet")
    failures = 0
    for job in jobs[rank() :: world_size()]:
        is_done = job.target.is_file() and job.target.resolve() != job.source.resolve()
        if job.is_one_of_many and is_done and not overwrite:
            click.echo(f"{job.target}: exists, so it is kept; --overwrite redoes it", err=True)
            continue
        try:
            check_new(job.target, overwrite)
            truth = reference / job.name if reference and reference.is_dir() else reference
            facts = _restore_file(task, job, truth, figure, settings)
            click.echo(json.dumps(facts) if as_json else _describe(facts))
        except (InputError, OSError, MemoryError) as error:
            complain(error)
            failures += 1
    if failures and len(jobs) > 1:
        click.echo(f"invprob: {failures} of {len(jobs)} files failed", err=True)
    # torchrun ends the other ranks as soon as one exits with an error.
    with process_group(cpu := choose_device("cpu")):
        return BAD_INPUT * any_rank(failures > 0, cpu)


def _restore_file(
    task: Task, job: Job, reference: Path | None, figure: Path | None, settings: dict[str, Any]
) -> dict[str, Any]:
    picture = read_image(job.source)
    check_writable(job.target, picture, task.scale)
    check_creatable(job.target)
    pages, truth = picture.pixels, None
    if reference:
        shape = (
            len(pages),
            task.scale * pages.shape[1],
            task.scale * pages.shape[2],
            pages.shape[3],
        )
        truth = _read_truth(reference, shape)
    start, peak = time.perf_counter(), settings["peak"] or white_level(pages)
    with naming(job.source), progress_bar(job.source.name) as update:
        results = [
            task.restore(
                page, **settings | {"peak": peak}, progress=share(update, index, len(pages))
            )
            for index, page in enumerate(pages)
        ]
    restored = results[0].x[None] if len(pages) == 1 else np.stack([r.x for r in results])
    facts: dict[str, Any] = {"input": str(job.source), "output": str(job.target), "peak": peak}
    for name in ("noise", "beta", "eps", "iterations"):
        values = [getattr(result, name) for result in results]
        facts[name] = values[0] if len(pages) == 1 else values
    facts["seconds"] = round(time.perf_counter() - start, 3)
    first_at = (task.first_at, task.first_at)
    write_image(job.target, resampled(picture, restored, task.scale, first_at), peak)
    panels = {"input": pages, "restored": restored}
    if truth is not None:
        facts["psnr"] = _psnr(restored / peak, truth)
        facts |= {"input_psnr": _psnr(pages / peak, truth)} if task.scale == 1 else {}
        panels["reference"] = truth[:1] * peak
    if figure:
        from invprob._figures import picture_grid, save_figure

        row = [(name, np.nan_to_num(images[0] / peak)) for name, images in panels.items()]
        save_figure(picture_grid([row], 5), figure)
    return facts


def _read_truth(path: Path, shape: tuple[int, ...]) -> NDArray[Any]:
    truth = read_image(path).pixels
    if truth.shape != shape:
        found, needed = (
            "×".join(map(str, sides[len(truth) == 1 :])) for sides in (truth.shape, shape)
        )
        raise InputError(f"{path}: is {found}, and the result {needed}; they must match")
    return np.asarray(truth / white_level(truth))


def _psnr(x: NDArray[Any], truth: NDArray[Any]) -> float:
    error = np.mean(np.square(np.nan_to_num(x).clip(0, 1) - truth))
    return round(-10 * math.log10(max(error, 1e-20)), 3)


def _describe(facts: dict[str, Any]) -> str:
    noise, beta, eps, count = (np.median(facts[n]) for n in ("noise", "beta", "eps", "iterations"))
    line = (
        f"{facts['output']}: noise {255 * noise:.3g}/255, beta {255**2 * beta:.3g}/255^2, "
        f"eps {eps:.3g}, {count:.0f} iterations, {facts['seconds']:.2f} s"
    )
    line += " (medians of the pages)" * isinstance(facts["noise"], list)
    line += f", white {facts['peak']:g}" * (facts["peak"] not in (1, 255, 65535))
    line += f", PSNR {facts['psnr']:.2f} dB" if "psnr" in facts else ""
    return line + (f" (input {facts['input_psnr']:.2f})" if "input_psnr" in facts else "")
