"""What the commands tell about a restored file: a line, its scores and its figure."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from invprob.cli.jobs import Job
from invprob.cli.tasks import FileTask
from invprob.io.images import read
from invprob.io.picture import Array, Picture
from invprob.restoration.inputs import white_level
from invprob.sensor.light import SRGB
from invprob.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS = ("noise", "beta", "eps", "iterations")


def gather(
    job: Job, task: FileTask, peak: float, results: list[Any], seconds: float
) -> dict[str, Any]:
    """What --json prints."""
    own = task.gather(results) if task.gather else {"peak": peak} | _usual(task.tells, results)
    notes = list(dict.fromkeys(note for result in results for note in result.notes))
    files = {"input": str(job.source), "output": str(job.target)}
    return files | own | {"notes": notes, "seconds": round(seconds, 3)}


def _usual(told: tuple[str, ...], results: list[Any]) -> dict[str, Any]:
    """A value becomes a list where the file had several pieces."""
    facts = {}
    for name in (*_NUMBERS, *told):
        values = [getattr(result, name) for result in results]
        if name == "kernel":
            name, values = "kernel_shape", [tuple(kernel.shape) for kernel in values]
        facts[name] = values[0] if len(values) == 1 else values
    if grids := [tuple(result.field.kernels.shape[:2]) for result in results if result.field]:
        facts["field_grid"] = max(grids)
    return facts


def describe(facts: dict[str, Any], has_eps: bool = True) -> str:
    """ε means nothing where A = I and no pixel is missing."""

    def each(name: str) -> list[Any]:
        return facts[name] if isinstance(facts[name], list) else [facts[name]]

    noise, beta, eps, count = (np.median([v or 0 for v in each(name)]) for name in _NUMBERS)
    # Noise of 0 was assumed, and a denoiser's single call has no β, ε or iterations to speak of.
    parts = [f"noise {255 * noise:.3g}/255"] * bool(noise)
    if beta and count > 1:
        parts += [f"beta {255**2 * beta:.3g}/255^2", *[f"eps {eps:.3g}"] * has_eps]
        parts += [f"{count:.0f} iterations"]
    is_left_alone = "kernel_shape" in facts and not any(each("iterations"))
    parts = ["left as it was"] if is_left_alone else parts
    parts += [f"{facts['seconds']:.2f} s" + " (medians of the pages)" * (len(each("noise")) > 1)]
    if "kernel_shape" in facts and not is_left_alone:
        height, width = max(each("kernel_shape"))
        lights = (f"gamma {v:g}" if isinstance(v, float) else v for v in each("light"))
        rows, columns = facts.get("field_grid", (0, 0))
        blur = f"field of {columns}×{rows} kernels, each" if rows else "kernel"
        parts += [f"{blur} {width}×{height}", f"light {' or '.join(dict.fromkeys(lights))}"]
    parts += [f"prior {facts['prior']}"] if "prior" in facts and not is_left_alone else []
    parts += [f"white {facts['peak']:g}"] * (facts["peak"] not in (1, 255, 65535))
    if "psnr" in facts:
        before = f" (input {facts['input_psnr']:.2f})" if "input_psnr" in facts else ""
        parts.append(f"PSNR {facts['psnr']:.2f} dB{before}")
    return f"{facts['output']}: {', '.join(parts)}"


def read_reference(path: Path, picture: Picture, sides: tuple[int, int]) -> Array:
    """The true planes on [0, 1], for a result of these sides."""
    truth = read(path)
    if truth.levels.is_white_at_zero != picture.levels.is_white_at_zero:
        planes = truth.white - truth.planes()
        white = truth.white
    else:
        planes, white = truth.planes(), truth.levels.white or white_level(truth.data)
    shape = (len(picture.planes()), *sides, picture.colours)
    if planes.shape != shape:
        found, needed = ("×".join(map(str, s[len(planes) == 1 :])) for s in (planes.shape, shape))
        raise InputError(f"{path}: is {found}, and the result {needed}; they must match")
    return np.asarray(planes / white)


def scores(before: Picture, after: Picture, truth: Array, peak: float) -> dict[str, float]:
    found = {"psnr": _psnr(after.planes() / peak, truth)}
    if before.sides == after.sides:
        found["input_psnr"] = _psnr(before.planes() / peak, truth)
    return found


def _psnr(x: Array, truth: Array) -> float:
    squares = np.square(x.clip(0, 1) - truth)
    error = np.nansum(squares) / max(np.count_nonzero(~np.isnan(squares)), 1)
    return round(-10 * math.log10(max(error, 1e-20)), 3)


def comparison(
    before: Picture,
    after: Picture,
    std: Picture | None = None,
    *,
    truth: Array | None,
    peak: float,
    kernel: Array | None,
) -> "Figure":
    from invprob.support.figures import add_kernel, picture_grid, scaled_panel

    def shown(values: Array) -> Array:
        values = 1 - values if before.levels.is_white_at_zero else values
        return np.nan_to_num(SRGB.to_stored(values) if before.levels.is_from_sensor else values)

    panels = {"input": before.planes()[0] / peak, "restored": after.planes()[0] / peak}
    panels |= {} if truth is None else {"reference": truth[0]}
    row = [(name, shown(values)) for name, values in panels.items()]
    row += [] if std is None else [scaled_panel("uncertainty", std.planes()[0].mean(-1))]
    figure = picture_grid([row], 5)
    if kernel is not None:
        add_kernel(figure, kernel)
    return figure
