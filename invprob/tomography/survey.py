"""What a few rows of a scan show of all of it, and how any rows then become slices."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from invprob.operators.radon import Radon
from invprob.priors.base import Prior
from invprob.restoration import pipeline
from invprob.restoration.methods import splitting
from invprob.restoration.methods.pilot import check_fit
from invprob.restoration.model import Model, Observation
from invprob.restoration.options import options_for_items
from invprob.restoration.tasks.operators import operator_problem, through
from invprob.restoration.uncertainty import deviation
from invprob.support.errors import InputError
from invprob.tomography import sinograms
from invprob.tomography.axis import Axis, find_axis
from invprob.tomography.centre import guess_turn
from invprob.tomography.scans import Scan
from invprob.tomography.screening import screened
from invprob.tomography.stacks import Values

_SAMPLE_ROWS = 5
# In a whole turn, an axis this near to an end of the detector was put there to see more.
_OFFSET_AXIS = 0.3


@dataclass(frozen=True)
class Choices:
    """None is found from the scan. With no `prior`, slices are filtered back-projections."""

    centre: float | None = None
    size: int | None = None
    takes_log: bool | None = None
    keeps_rings: bool = False
    prior: str | Prior | None = "tv"
    window: str = "ramp"
    strength: float = 1.0
    iterations: int | None = None
    uncertainty: bool = False


@dataclass(frozen=True)
class Reconstruction:
    """`slices` turns rows of the scan into an array (rows, `side`, `side`).

    With `Choices.uncertainty` their deviations follow, as a second array. `facts` are what was
    used, for the user.
    """

    slices: Callable[[slice], list[Values]]
    side: int
    pixel_size: float | None
    facts: dict[str, object]
    notes: tuple[str, ...]


def survey(scan: Scan, choices: Choices, device: torch.device) -> Reconstruction:
    views, rows, columns = scan.projections.shape
    step = math.ceil(rows / _SAMPLE_ROWS)
    some = slice((rows - 1) % step // 2, None, step)
    kept = screened(scan, some, choices.takes_log)
    scan, beam, notes = kept.scan, kept.beam, list(kept.scan.notes)
    sample = sinograms.line_integrals(scan, some, beam)
    if not np.ptp(sample):
        raise InputError("its projections are blank; check the flat fields, or pass --part")
    if (angles := scan.angles) is None:
        turn = 360.0 if scan.source_distance else guess_turn(sample)
        angles = np.arange(views) * turn / views
        notes.append(
            f"it has no angles, so 0:{turn:g} was assumed; if that is wrong, pass --angles"
        )
    angles, first = angles[kept.views], kept.columns.start
    if scan.source_distance and rows > 1:
        notes.append("each row was taken for a fan of its own, which blurs a cone's outer rows")
    if choices.centre is None:
        axis = find_axis(sample, np.arange(rows)[some], rows, angles, scan.source_distance)
    elif 0 <= choices.centre <= columns - 1:
        axis = Axis(choices.centre - first, rows)
    else:
        raise InputError(
            f"--centre {choices.centre:g} lies off the detector, whose last column is {columns - 1}"
        )
    centre = axis.centre
    before, after, width = _field_of_view(sample, angles, centre)
    width = max(width, columns)
    if before or after:
        notes.append("the object is wider than the detector, so values are offset and less exact")
    side = choices.size or width
    margin = math.ceil(max(before, after) * side / width)
    A = _operator(scan, angles, side + 2 * margin, width / side, before, after, centre)

    def prepared(wanted: slice) -> Tensor:
        read = axis.rows_for(wanted, columns)
        values = sinograms.line_integrals(scan, read, beam)
        if not choices.keeps_rings:
            values -= sinograms.stripes(values, axis.at(np.arange(rows)[read]))
        values = axis.upright(values, read.start, wanted)
        return torch.from_numpy(sinograms.extended(values, before, after))[:, None].to(device)

    facts: dict[str, object] = {"views": len(angles), "centre": round(first + centre, 2)}
    if axis.slope:
        facts["tilt"] = round(math.degrees(math.atan(axis.slope)), 3)
        notes.append(f"its axis leans by {facts['tilt']}°, which was corrected")
    solve: Callable[[Tensor], list[Tensor]] = lambda y: [A.fbp(y, choices.window)]  # noqa: E731
    if choices.prior is not None:
        fullest = range(rows)[some][sample.std((1, 2)).argmax()]
        # One row is estimated, and its settings serve all the others.
        task, (operator,) = through(A, 1)
        (options,) = options_for_items(
            1, choices.prior, iterations=choices.iterations, strength=choices.strength
        )
        row = Observation(prepared(slice(fullest, fullest + 1)), None, Model(operator), options)
        (typical,), _ = pipeline.estimate(task.steps, [row])
        settings, problem = typical.settings, operator_problem([typical])
        facts |= {
            "noise": typical.sensor.noise.level,
            "beta": settings.beta,
            "iterations": settings.iterations,
        }

        settings = replace(settings, noise=typical.sensor.noise.level)

        def solve(y: Tensor) -> list[Tensor]:
            given = replace(problem, y=y, x0=A.fbp(y, "hann")), settings, options.prior
            x = splitting.solve(*given)
            # Judged beside the typical row too, since all of these may be blank.
            check_fit((A(x) - y).flatten()[None], torch.cat([y, typical.y]).flatten()[None])
            if not choices.uncertainty:
                return [x]
            again = replace(given[0], x0=x), *given[1:]
            return [
                x,
                deviation(task, x, options.prior, lambda t, _: t.solve(*again, lambda _: None)),
            ]

    def slices(chosen: slice) -> list[Values]:
        frame = slice(margin, margin + side)
        return [x[:, 0, frame, frame].cpu().numpy() for x in solve(prepared(chosen))]

    pixel_size = scan.cell_size and scan.cell_size * width / side
    return Reconstruction(slices, side, pixel_size, facts, tuple(notes))


def _field_of_view(sample: Values, angles: Values, centre: float) -> tuple[int, int, int]:
    """The cells to add before and after the detector, and the width of what is seen, in cells."""
    columns, (before, after) = sample.shape[-1], sinograms.extensions(sample)
    near, far = sorted((centre + 0.5, columns - centre - 0.5))
    if near > _OFFSET_AXIS * columns or np.ptp(angles) < 270:
        return before, after, columns
    # What the near end misses, the opposite view sees.
    is_first_near = centre < columns / 2
    return before * (not is_first_near), after * is_first_near, round(2 * far)


def _operator(
    scan: Scan, angles: Values, side: int, pixel: float, before: int, after: int, centre: float
) -> Radon:
    """`pixel` is in cells at the axis, where the detector is taken to stand."""
    cells, source = before + scan.projections.shape[2] + after, scan.source_distance
    if source is not None and source <= side * pixel / math.sqrt(2):
        raise InputError(
            f"its source would lie {source:.3g} cells from the axis, within the slice; give "
            "--pixel-size, in the unit of the distances"
        )
    fan = (None, None) if source is None else (source / pixel, 0.0)
    return Radon((side, side), angles, cells, 1 / pixel, before + centre, *fan)
