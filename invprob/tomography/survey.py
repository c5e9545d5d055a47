"""What a few rows of a scan show of all of it, and how any rows then become slices."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from invprob.operators.radon import Radon
from invprob.operators.radon.kernels import LANES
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
from invprob.tomography.centre import guess_turn, turns_the_other_way
from invprob.tomography.scans import Scan
from invprob.tomography.screening import screened
from invprob.tomography.stacks import Values

_SAMPLE_ROWS = 5
# In a whole turn, an axis this near to an end of the detector was put there to see more.
_OFFSET_AXIS = 0.3
# Rows are fans of their own unless an outer one's rays stray by so many slices.
_LEAST_CONE = 0.5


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
    """`slices` gives a part of an array of this `shape`, best `slab` slices at a time.

    With `Choices.uncertainty` their deviations follow, as a second array. `voxel` is (depth,
    height, width) in millimetres, and `facts` are what was used, for the user.
    """

    slices: Callable[[slice], list[Values]]
    shape: tuple[int, ...]
    slab: int
    voxel: tuple[float, ...] | None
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
    if scan.source_distance:
        middle = sinograms.line_integrals(scan, slice(max(rows // 2 - 2, 0), rows // 2 + 2), beam)
        judged = np.concatenate([middle.mean(0, keepdims=True), sample])
        if turns_the_other_way(judged, angles, scan.source_distance):
            angles = -angles
            notes.append("it turns clockwise, so its angles were negated")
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
    scanner = _Scanner(scan, angles, side + 2 * margin, width / side, before, after, centre)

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

    def given(chosen: slice) -> tuple[Radon, Tensor, slice]:
        A, seen, kept = scanner.for_slices(chosen, is_iterative=choices.prior is not None)
        y = prepared(seen)
        return A, y.permute(1, 2, 0, 3)[None].contiguous() if scanner.is_cone else y, kept

    if choices.prior is not None:
        fullest = range(rows)[some][sample.std((1, 2)).argmax()]
        # A few rows are estimated, and their settings serve all the others.
        A, y, _ = given(
            slice(rows // 2, rows // 2 + 4) if scanner.is_cone else slice(fullest, fullest + 1)
        )
        task, (operator,) = through(A, 1)
        (options,) = options_for_items(
            1, choices.prior, iterations=choices.iterations, strength=choices.strength
        )
        (typical,), _ = pipeline.estimate(
            task.steps, [Observation(y, None, Model(operator), options)]
        )
        settings = replace(typical.settings, noise=typical.sensor.noise.level)
        facts |= {"noise": settings.noise, "beta": settings.beta, "iterations": settings.iterations}

    def solved(A: Radon, y: Tensor) -> list[Tensor]:
        if choices.prior is None:
            return [A.fbp(y, choices.window)]
        own, problem = settings, replace(operator_problem([typical]), A=A, y=y, x0=A.fbp(y, "hann"))
        if scanner.is_cone and own.weighting:
            measured = own.weighting.measured.any(3, keepdim=True)
            own = replace(own, weighting=replace(own.weighting, A=A, measured=measured))
        x = splitting.solve(problem, own, options.prior)
        # Judged beside the typical rows too, since all of these may be blank.
        check_fit((A(x) - y).flatten()[None], torch.cat([y.flatten(), typical.y.flatten()])[None])

        def drawn(task: pipeline.Task, _: int) -> Tensor:
            return task.solve(replace(problem, x0=x), own, options.prior, lambda _: None)

        return [x, deviation(task, x, options.prior, drawn)] if choices.uncertainty else [x]

    def slices(chosen: slice) -> list[Values]:
        A, y, kept = given(chosen)
        frame = slice(margin, margin + side)
        return [x.flatten(0, -3)[kept, frame, frame].cpu().numpy() for x in solved(A, y)]

    facts["beam"] = "cone" if scanner.is_cone else "fan" if scan.source_distance else "parallel"
    voxel = scan.cell_size and (scan.cell_size, *[scan.cell_size * width / side] * 2)
    slab = 2 * LANES if scanner.is_cone else LANES
    return Reconstruction(slices, (rows, side, side), slab, voxel or None, facts, tuple(notes))


def _field_of_view(sample: Values, angles: Values, centre: float) -> tuple[int, int, int]:
    """The cells to add before and after the detector, and the width of what is seen, in cells."""
    columns, (before, after) = sample.shape[-1], sinograms.extensions(sample)
    near, far = sorted((centre + 0.5, columns - centre - 0.5))
    if near > _OFFSET_AXIS * columns or np.ptp(angles) < 270:
        return before, after, columns
    # What the near end misses, the opposite view sees.
    is_first_near = centre < columns / 2
    return before * (not is_first_near), after * is_first_near, round(2 * far)


class _Scanner:
    """The detector is taken to stand at the axis. `pixel` is a slice's, in the cells there."""

    def __init__(
        self,
        scan: Scan,
        angles: Values,
        side: int,
        pixel: float,
        before: int,
        after: int,
        centre: float,
    ) -> None:
        (_, self._rows, columns), source = scan.projections.shape, scan.source_distance
        if source is not None and source <= side * pixel / math.sqrt(2):
            raise InputError(
                f"its source would lie {source:.3g} cells from the axis, within the slice; give "
                "--pixel-size, in the unit of the distances"
            )
        self._cells, self._centre, self._pixel = before + columns + after, before + centre, pixel
        self._distances = (None, None) if source is None else (source / pixel, 0.0)
        self._fan = Radon(
            (side, side), angles, self._cells, 1 / pixel, self._centre, *self._distances
        )
        # A ray's height changes by this share of itself between the axis and a slice's rim.
        self._spread = side * pixel / 2 / (source or math.inf)
        self.is_cone = self._spread * (self._rows - 1) / 2 > _LEAST_CONE

    def for_slices(self, chosen: slice, is_iterative: bool) -> tuple[Radon, slice, slice]:
        """The operator, the rows that it measures, and which of its slices are those chosen.

        In a cone, a fit must also explain what those rows see of the slices around.
        """
        if not self.is_cone:
            return self._fan, chosen, slice(None)
        middle, factors = self._rows / 2, np.array([1 - self._spread, 1 + self._spread])

        def reached(span: slice, factors: Values) -> slice:
            heights = np.outer([span.start - middle, span.stop - middle], factors) + middle
            return slice(math.floor(heights.min()) - 1, math.ceil(heights.max()) + 1)

        rows = reached(chosen, 1 / factors)
        rows = slice(max(rows.start, 0), min(rows.stop, self._rows))
        own = reached(rows, factors) if is_iterative else chosen
        own = slice(min(own.start, chosen.start), max(own.stop, chosen.stop))
        A = Radon(
            (own.stop - own.start, *self._fan.in_shape),
            self._fan.angles,
            (rows.stop - rows.start, self._cells),
            1 / self._pixel,
            (middle - 0.5 - rows.start, self._centre),
            *self._distances,
            height=((own.start + own.stop) / 2 - middle) / self._pixel,
            thickness=1 / self._pixel,
        )
        return A, rows, slice(chosen.start - own.start, chosen.stop - own.start)
