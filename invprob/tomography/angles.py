"""A scan's angles, and which axis of its array they belong to."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from invprob.io.checks import explaining
from invprob.io.tables import parse_table
from invprob.io.text import read_text
from invprob.support.checks import sides
from invprob.support.errors import InputError
from invprob.tomography.stacks import Stack, Values

AXES = ("angle", "row", "column")
_DATA_EXCHANGE = {"theta": "angle", "y": "row", "x": "column"}
_MOST_ANGLES = 100_000
# Every view holds the same mass. An axis is taken for the angles if its sums vary so many times
# less than those of another.
_STEADIER = 3
_SAMPLES_ON_AN_AXIS = 96


@dataclass(frozen=True)
class Span:
    """From `start` up to `stop`, which is left out unless the count of views needs it."""

    start: float
    stop: float
    step: float | None = None

    @property
    def counts(self) -> tuple[int, ...]:
        if self.step is None:
            return ()
        steps = (self.stop - self.start) / self.step
        return tuple(dict.fromkeys((math.ceil(steps - 1e-6), math.floor(steps + 1e-6) + 1)))

    def angles(self, count: int) -> Values:
        return self.start + np.arange(count) * (self.step or (self.stop - self.start) / count)


def parse_angles(text: str) -> Span | Values:
    """STOP, START:STOP, START:STOP:STEP, a list with commas, or a file of numbers."""
    path = Path(text)
    if path.suffix.lower() == ".npy":
        with explaining("NumPy"):
            stored = np.load(path, "r", allow_pickle=False)
            check_count(stored.size)
            return np.array(stored, float).ravel()
    if len(text) < 256 and path.is_file():
        return _from_table(read_text(path, "latin-1"))
    try:
        numbers = [float(word) for word in re.split(r"[\s,;:]+", text)]
    except ValueError:
        numbers = [math.nan]
    if all(map(math.isfinite, numbers)):
        if "," in text and ":" not in text:
            return np.array(numbers)
        span = Span(0, numbers[0]) if len(numbers) == 1 else Span(*numbers[:3])
        steps = (span.stop - span.start) / span.step if span.step else abs(span.stop - span.start)
        if len(numbers) <= 3 and span.step != 0 and 0 < steps < _MOST_ANGLES:
            return span
    raise InputError(
        "is not a range like 0:180 or 0:180:0.5, a list like 0,45,90, or a file of numbers"
    )


def _from_table(text: str) -> Values:
    """One row or column, perhaps beside their numbers; or rows that go on from one another."""
    check_count(len(re.findall(r"\d[\d.]*(?:,\d+(?=\s*$))?(?:[eE][-+]?\d+)?", text, re.M)) // 2)
    # 2,5 alone on its line is one angle, unless what follows the commas are the angles.
    pairs = re.findall(r"^\W*?\d+,(\d+)\W*$", text, re.M)
    if len(pairs) == text.count(",") > 2 and not _is_monotonic(np.array(pairs, float)):
        text = text.replace(",", ".")
    table = np.array(parse_table(text))
    if len(table) > 2 == table.shape[1] and (np.diff(table[:, 0]) == 1).all():
        table = table[:, 1:]
    if min(table.shape) > 1 and not _is_monotonic(table.ravel()):
        raise InputError(f"has {table.shape[1]} columns; keep only that of the angles")
    return table.ravel()


def _is_monotonic(values: Values) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def check_count(count: int) -> None:
    if count > _MOST_ANGLES:
        raise InputError(f"has more than the limit of {_MOST_ANGLES:,} angles")


def in_degrees(angles: Span | Values, are_radians: bool) -> Span | Values:
    if isinstance(angles, Span):
        start, stop = np.asarray(in_degrees(np.array([angles.start, angles.stop]), are_radians))
        return Span(
            start, stop, math.degrees(angles.step) if are_radians and angles.step else angles.step
        )
    if not np.isfinite(angles).all():
        raise InputError("some angles are NaN or infinite; give them all with --angles")
    if not (extent := float(np.ptp(angles))):
        raise InputError(f"all the angles are {angles[0]:g}; give them with --angles")
    if not are_radians and extent <= 2.1 * math.pi:
        raise InputError(
            f"the angles run from {angles.min():.4g} to {angles.max():.4g}, so they look like "
            "radians; pass --radians, or give them in degrees with --angles"
        )
    return np.degrees(angles) if are_radians else angles


def parse_axes(text: str, count: int) -> tuple[int, ...] | None:
    """Where the angles, the rows if any, and the columns lie; None if `text` does not say."""
    words = [_DATA_EXCHANGE.get(word, word.rstrip("s")) for word in re.split("[,:]", text.lower())]
    wanted = AXES if count == 3 else AXES[::2]
    return tuple(map(words.index, wanted)) if sorted(words) == sorted(wanted) else None


def axes_named(order: tuple[int, ...]) -> str:
    names = AXES if len(order) == 3 else AXES[::2]
    return ",".join(names[k] for k in np.argsort(order))


def find_axes(stack: Stack, counts: tuple[int, ...]) -> tuple[tuple[int, ...], bool]:
    """As `parse_axes`, from the possible `counts` of angles; or with none, from the data.

    Also whether that is a guess, of which the user should be told.
    """
    shape, is_guessed = stack.shape, False
    orders = [(axis, *(k for k in range(len(shape)) if k != axis)) for axis in range(len(shape))]
    if counts:
        orders = [order for order in orders if shape[order[0]] in counts]
        doubt = f"more than one axis has the length of its {counts[0]} angles"
    else:
        variations, changes = _variations(stack)
        orders = [o for o in orders if variations[o[0]] <= _STEADIER * min(variations)]
        is_guessed = len(orders) > 1 or orders[0][0] != 0
        # Projections are nearly always stored one after the other, and change as the object turns.
        if len(shape) == 3 and orders[0][0] == 0 and changes[0] > changes[1] / 2:
            orders = orders[:1]
        doubt = "nothing shows which axis holds the angles"
    if not orders:
        raise count_mismatch(shape, counts[0])
    if len(orders) > 1:
        choices = " or ".join(f"--axes {axes_named(order)}" for order in orders)
        raise InputError(
            f"its axes are ambiguous: it is {sides(shape)}, and {doubt}; pass {choices}"
        )
    return orders[0], is_guessed


def count_mismatch(shape: tuple[int, ...], count: int, views: int | None = None) -> InputError:
    found = "no axis has that length" if views is None else f"it has {views} projections"
    return InputError(
        f"there are {count} angles, but the scan is {sides(shape)} and {found}; give one angle for "
        "each projection, or a range like --angles 0:180"
    )


def _variations(stack: Stack) -> tuple[list[float], list[float]]:
    """Along each axis, how much the sum over the other axes varies; and how much the values do."""
    steps = [
        -(-side // _SAMPLES_ON_AN_AXIS) if len(stack.shape) == 3 else 1 for side in stack.shape
    ]
    sample = stack.read(tuple(slice(None, None, step) for step in steps)).astype(float)
    sample = np.nan_to_num(sample, nan=0, posinf=0, neginf=0)
    axes = range(sample.ndim)
    sums = (sample.mean(tuple(k for k in axes if k != axis)) for axis in axes)
    # A floor, so that sampling and rounding decide nothing. A few rows are not a turn.
    floor = 0.02 * sample.std()
    variations = [float(max(each.std(), floor)) if len(each) > 4 else math.inf for each in sums]
    return variations, [float(sample.std(axis).mean()) for axis in axes]
