"""Making sense of a file's arrays: projections, flat and dark fields, angles and distances."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from invprob.io.checks import listed
from invprob.support.checks import sides
from invprob.support.errors import InputError, naming
from invprob.tomography import angles as angular
from invprob.tomography.containers import arrays_in
from invprob.tomography.stacks import Files, Stack, Values, check_plane

# The last part of each array's name, in Data Exchange, NXtomo, the Helsinki challenge's files, or
# as people save them. Earlier names are preferred.
_NAMES = {
    "projections": ("sinogram", "sinograms", "sino", "projections", "proj", "data"),
    "flats": ("data_white", "flats", "flat", "white"),
    "darks": ("data_dark", "darks", "dark"),
    "angles": ("theta", "angles", "rotation_angle"),
    "kinds": ("image_key_control", "image_key"),
    "source": ("distancesourceorigin",),
    "throw": ("distancesourcedetector",),
    "pixel": ("pixelsizepost", "pixelsize", "x_pixel_size"),
}
_MILLIMETRES = {"m": 1e3, "cm": 10, "mm": 1, "um": 1e-3, "µm": 1e-3, "micron": 1e-3, "nm": 1e-6}
_LEAST_SIDE = 2


@dataclass(frozen=True)
class Given:
    """What the user says of a scan, which overrules its file. Lengths are in any one unit."""

    angles: angular.Span | Values | None = None
    are_radians: bool = False
    axes: str | None = None
    part: str | None = None
    flats: Path | None = None
    darks: Path | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    pixel_size: float | None = None
    trajectory: Path | None = None


@dataclass(frozen=True)
class Scan:
    """Stacks are (frames, rows, columns), and angles are in degrees, if they are known.

    `source_distance` is in the detector's cells as they would be at the axis, which are
    `cell_size` wide in the user's unit. It is None for parallel rays.
    """

    projections: Stack
    flats: Stack | None
    darks: Stack | None
    angles: Values | None
    source_distance: float | None = None
    cell_size: float | None = None
    notes: tuple[str, ...] = ()


def open_scan(path: Path, given: Given, files: Files) -> Scan:
    apart = frozenset(field.resolve() for field in (given.flats, given.darks) if field)
    name, stack, parts = _contents(path, dataclasses.replace(files, apart=apart), given.part)
    angles, are_radians = given.angles, given.are_radians
    if angles is None and "angles" in parts:
        angles = parts["angles"].whole().astype(float).ravel()
        are_radians |= parts["angles"].labels.get("units", "").startswith("rad")
    if (kinds := _kinds(stack, parts)) is not None:
        if isinstance(angles, np.ndarray) and len(angles) == len(kinds):
            angles = angles[kinds == 0]
        stack = dataclasses.replace(
            stack.frames(np.flatnonzero(kinds == 0)), labels={"axes": "theta:y:x"}
        )
    if angles is not None:
        angles = angular.in_degrees(angles, are_radians)
    counts = angles.counts if isinstance(angles, angular.Span) else getattr(angles, "shape", ())
    order, notes = _axes(stack, name, given.axes, counts)
    projections = _in_order(stack, order)
    count, notes = projections.shape[0], (*notes, *filter(None, [stack.labels.get("note")]))
    angular.check_count(count)
    if counts and count not in counts:
        raise angular.count_mismatch(stack.shape, counts[0], count)
    if min(projections.shape[::2]) < _LEAST_SIDE:
        raise InputError(f"is {sides(stack.shape)}, too small for a scan")
    angles = angles.angles(count) if isinstance(angles, angular.Span) else angles
    fields = [
        _field(kind, other, parts.get(kind), projections, order, files)
        for kind, other in (("flats", given.flats), ("darks", given.darks))
    ]
    return Scan(projections, fields[0], fields[1], angles, *_fan(parts, given), notes)


def _contents(
    path: Path, files: Files, part: str | None, kind: str = ""
) -> tuple[str, Stack, dict[str, Stack]]:
    """The main array with its name, and those that go with it."""
    arrays = arrays_in(path, files)
    gone = {n: stack.labels["missing"] for n, stack in arrays.items() if "missing" in stack.labels}
    is_all_gone = not any(len(stack.shape) > 1 for stack in arrays.values())
    for name, file in gone.items():
        if is_all_gone or name == part or _last_part(name) in sum(_NAMES.values(), ()):
            raise InputError(f"its {name} lies in {file}, which is missing; put that beside it")
    stack = arrays[name := _main_array(arrays, part, kind)]
    parts = _parts(arrays, name)
    for each in (stack, *parts.values()):
        check_plane(each.shape, math.prod(sorted(each.shape)[-2:]))
    if (kinds := _kinds(stack, parts)) is not None:
        fields = {"flats": np.flatnonzero(kinds == 1), "darks": np.flatnonzero(kinds == 2)}
        parts |= {key: stack.frames(frames) for key, frames in fields.items() if len(frames)}
    return name, stack, parts


def _kinds(stack: Stack, parts: dict[str, Stack]) -> Values | None:
    """NXtomo marks a view with 0, a flat with 1, a dark with 2, and alignment frames with −1."""
    has_keys = "kinds" in parts and parts["kinds"].size == stack.shape[0]
    return parts["kinds"].whole().ravel() if has_keys else None


def _last_part(name: str) -> str:
    return name.rpartition("/")[2].lower()


def _main_array(arrays: dict[str, Stack], part: str | None, kind: str) -> str:
    """That `part`, or else the array of that `kind`, or else the projections."""
    names = [name for name, stack in arrays.items() if len(stack.shape) in (2, 3)]
    if part is not None:
        found = [name for name in names if part.strip("/") in (name, name.rpartition("/")[2])]
    else:
        others = {name for key, some in _NAMES.items() if key != "projections" for name in some}
        usual = ([n for n in names if _last_part(n) == name] for name in _NAMES["projections"])
        rest = [n for n in names if _last_part(n) not in others and min(arrays[n].shape[-1:]) > 1]
        fields = [n for n in names if _last_part(n) in _NAMES.get(kind, ())]
        found = fields[:1] or next(filter(None, usual), rest)
        # NeXus links one array under several groups.
        linked = [name for name in found if name.endswith(("detector/data", "exchange/data"))]
        found = linked or found
    if len(found) == 1:
        return found[0]
    if not names:
        shapes = listed([sides(stack.shape) or "one number" for stack in arrays.values()])
        raise InputError(f"holds {shapes or 'no numbers'}, and a scan has two or three axes")
    raise InputError(f"holds {listed(names)}; name the projections with --part")


def _parts(arrays: dict[str, Stack], main: str) -> dict[str, Stack]:
    """The arrays that go with `main`. Of namesakes, the nearest in the file's tree is taken."""

    def nearness(name: str) -> int:
        pairs = zip(name.split("/"), main.split("/"), strict=False)
        return next((depth for depth, (a, b) in enumerate(pairs) if a != b), 0)

    parts = {}
    for kind, usual in _NAMES.items():
        found = [name for last in usual for name in arrays if _last_part(name) == last]
        if found := [name for name in found if name != main]:
            parts[kind] = arrays[max(found, key=nearness)]
    return parts


def _axes(
    stack: Stack, name: str, given: str | None, counts: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[str, ...]]:
    dimensions = len(stack.shape)
    if given is not None:
        if (order := angular.parse_axes(given, dimensions)) is None:
            wanted = angular.axes_named(tuple(range(dimensions)))
            raise InputError(f"is {sides(stack.shape)}, so --axes must be {wanted} in some order")
        return order, ()
    stated = stack.labels.get("axes", "theta:y:x" if name.endswith("exchange/data") else "")
    if (order := angular.parse_axes(stated, dimensions)) is not None:
        return order, ()
    order, is_guessed = angular.find_axes(stack, counts)
    note = f"its axes were taken to be {angular.axes_named(order)}; if they are not, pass --axes"
    return order, (note,) * is_guessed


def _in_order(stack: Stack, order: tuple[int, ...]) -> Stack:
    stack = stack.transposed(order)
    return stack if len(order) == 3 else stack.with_one_row()


def _field(
    kind: str,
    path: Path | None,
    stack: Stack | None,
    projections: Stack,
    order: tuple[int, ...],
    files: Files,
) -> Stack | None:
    """Flat or dark fields: one frame, or several, laid out as the projections are."""
    if path is not None:
        with naming(f"--{kind} {path}"):
            _, main, parts = _contents(path, files, None, kind)
            if kind not in parts and _kinds(main, parts) is not None:
                raise InputError(f"its image_key marks no {kind}")
            stack = parts.get(kind, main)
    if stack is None:
        return None
    frame = projections.shape[1:]
    if len(stack.shape) < len(order) or stack.shape == frame:
        if stack.size == frame[0] * frame[1] and (stack.shape[-1] == frame[1] or 1 in frame):
            values = stack.whole().reshape(1, *frame)
            return Stack(values.shape, values.__getitem__)
    elif len(stack.shape) == len(order):
        for each in (order, tuple(sorted(order))):
            if (frames := _in_order(stack, each)).shape[1:] == frame:
                return frames
    raise InputError(
        f"its {kind} are {sides(stack.shape)}, and each projection {sides(frame)}; give fields "
        f"of that size with --{kind}"
    )


def _fan(parts: dict[str, Stack], given: Given) -> tuple[float | None, float | None]:
    """`Scan.source_distance` and `Scan.cell_size`."""
    source, throw, pixel = (
        float(parts[kind].whole().ravel()[0]) if kind in parts else None
        for kind in ("source", "throw", "pixel")
    )
    if pixel:
        # A size with no unit is known only beside distances, which are in millimetres.
        unit = parts["pixel"].labels.get("units", "mm" if source or given.source_distance else "")
        pixel = pixel * _MILLIMETRES.get(unit.removesuffix("s"), 0) or None
    detector = throw - source if throw and source else None
    detector = detector if given.detector_distance is None else given.detector_distance
    source, pixel = given.source_distance or source, given.pixel_size or pixel
    if source is None and detector is None:
        return None, pixel
    if source is None or detector is None:
        raise InputError("a fan beam needs both --source-distance and --detector-distance")
    cell = (pixel or 1.0) * source / (source + detector)
    return source / cell, cell if pixel else None
