"""Undoing a known blur in photon counts, with any number of axes."""

import copy
import dataclasses
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.operators.framed import FramedBlur, beyond_frame, core_radii, trimmed, within
from invprob.operators.transforms import fast_length
from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Setup, Task
from invprob.restoration.tasks.convolved import on_lattice
from invprob.sensor.borders import padding
from invprob.sensor.calibration import calibrate
from invprob.sensor.defects import clipped, mend_hot_pixels
from invprob.sensor.estimate import estimate_sensor
from invprob.sensor.model import Noise
from invprob.sensor.survey import Survey, sides_within
from invprob.support.windows import WHOLE, Window

# The values of a tile's periodic grid, and of all that are worked on at once. Each takes 130 bytes.
_TILE_VALUES, _VALUES_AT_ONCE = 2**22, 2**24
_LEAST_MARGIN = 6
# β is chosen on a window of about this many values.
_TRIAL_VALUES = 2**18
# A hot pixel stands out by at least so many deviations of the noise.
_DEVIATIONS = 7.0


@dataclass(frozen=True)
class Instrument:
    """What the caller knows of the detector, as `deconvolve` takes it. None is measured."""

    gain: float | None = None
    read_noise: float | None = None
    background: float | None = None


class Deconvolving(Task):
    """The observation stays where it is, and each tile is sent to `device`."""

    projection_eps, is_linear = None, True
    kernel_used: Tensor

    def __init__(self, psf: Tensor, instrument: Instrument, device: torch.device) -> None:
        self.kernel_used, self._instrument, self._device = psf, instrument, device

    @property
    def _sharpest(self) -> Tensor:
        """Detail that is finer than this PSF allows is noise."""
        return self.kernel_used

    def with_sensor(self, seen: Observation) -> Observation:
        return dataclasses.replace(seen, sensor=estimate_sensor(seen.y, seen.known, 0.0, None))

    def for_lattice(self) -> Task:
        return Deconvolving(on_lattice(self.kernel_used), self._instrument, self._device)

    def identified(self, seen: Observation) -> Task:
        task = copy.copy(self)
        task.kernel_used = trimmed(within(self.kernel_used, tuple(seen.y.shape[2:])))
        task.is_idle = seen.known is not None and not seen.known.any()
        return task

    def untouched(self, seen: Observation) -> Tensor:
        return torch.zeros_like(seen.y)

    def prepare(self, seen: Observation) -> Observation:
        self._operators: dict[tuple[int, ...], FramedBlur] = {}
        self._sharing = threading.Lock()
        self._padding = padding(seen.y[0, 0], None if seen.known is None else seen.known[0, 0])
        if seen.sensor.ceiling is not None:
            self._left_out(f"values clipped at {seen.sensor.ceiling:g}")
        if self._padding is not None:
            self._left_out("zeros or a dim rim that look like padding")
            seen = seen.leaving_out(self._padding[None, None])
        return seen.leaving_out(clipped(seen.y, seen.sensor))

    def _left_out(self, what: str) -> None:
        self.notes = tuple(dict.fromkeys([*self.notes, f"{what} were left out of the fit"]))

    def margins(self) -> tuple[int, ...]:
        pairs = zip(core_radii(self.kernel_used), self.kernel_used.shape, strict=True)
        return tuple(max(math.ceil(1.5 * core), side // 12, _LEAST_MARGIN) for core, side in pairs)

    def largest_tile(self, y: Tensor, margins: tuple[int, ...]) -> Sequence[int]:
        """Cut where the smallest share of the work is done twice, and only while that is small."""
        sides, counts, axes = list(y.shape[2:]), [1] * len(margins), range(len(margins))
        beyond = beyond_frame(self.kernel_used)
        while math.prod(sides[axis] + beyond[axis] for axis in axes) > _TILE_VALUES:
            worth = [sides[axis] / (2 * margins[axis] + beyond[axis]) for axis in axes]
            if max(worth) < 2:
                break
            axis = worth.index(max(worth))
            counts[axis], shared = counts[axis] + 1, 2 * margins[axis]
            sides[axis] = math.ceil((y.shape[2 + axis] - shared) / counts[axis]) + shared
        return [self.quick_side(sides[axis], axis) for axis in axes]

    def quick_side(self, side: int, axis: int = 0) -> int:
        beyond = beyond_frame(self.kernel_used)[axis]
        return fast_length(side + beyond) - beyond

    def most_at_once(self, y: Tensor) -> int:
        return _VALUES_AT_ONCE // _TILE_VALUES if self._device.type == "cpu" else 1

    def with_noise(self, seen: Observation, level: float | None) -> Observation:
        self._survey = Survey(seen.y[0, 0], None if seen.known is None else seen.known[0, 0])
        counts = calibrate(self._survey, self._sharpest.numpy(), *vars(self._instrument).values())
        return seen.with_sensor(noise=Noise(counts.deviation(counts.mean), counts=(counts,)))

    def typical_windows(self, seen: Observation) -> list[Window]:
        least = [max(4 * radius, 16) for radius in core_radii(self.kernel_used)]
        return [self._survey.richest(sides_within(tuple(seen.y.shape[2:]), _TRIAL_VALUES, least))]

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        part, (counts,) = seen.within(window), seen.sensor.noise.counts
        taken, floor = part.y, counts.variance(counts.floor)
        photons = (taken - counts.floor) * counts.gain
        if part.known is not None:
            # No value beside a gap may look like a spike or a dip.
            photons.masked_fill_(~part.known, math.nan)
        hot = mend_hot_pixels(
            photons, self._sharpest, lambda mean: _DEVIATIONS * (mean.abs() + floor + 1).sqrt()
        )
        if hot is not None:
            self._left_out("spikes sharper than the PSF, such as hot pixels or cosmic rays,")
        known = part.leaving_out(hot).known
        photons = photons if known is None else photons.masked_fill_(~known, 0)
        # Apple's GPUs have no float64.
        photons = (photons.float() if self._device.type == "mps" else photons).to(self._device)
        known = None if known is None or known.all() else known.to(self._device)
        A = self._operator(window, seen.y)
        frame = tuple(slice(side) for side in A.out_shape)
        is_padding = None if self._padding is None else self._padding[window]
        sky = max(counts.floor - (self._instrument.background or 0.0), 0.0)
        above_floor = dataclasses.replace(part, y=photons, known=known)
        return _Photons(A, above_floor, photons, frame, sky=sky, taken=taken, is_padding=is_padding)

    def _operator(self, window: Window, y: Tensor) -> FramedBlur:
        shape = tuple(y[(..., *window)].shape[2:])
        with self._sharing:
            if shape not in self._operators:
                self._operators[shape] = FramedBlur(self.kernel_used, shape)
            return self._operators[shape]


@dataclass(frozen=True, kw_only=True)
class _Photons(Setup):
    """`seen` and x are photons above the floor. The result gets the `sky` back, and its padding."""

    sky: float
    taken: Tensor
    is_padding: Tensor | None

    def picture(self, x: Tensor) -> Tensor:
        (counts,) = self.seen.sensor.noise.counts
        values = x[(..., *self.frame)].to(self.taken.device).to(self.taken.dtype) / counts.gain
        values = values.add_(self.sky).clamp_min_(0)
        return values if self.is_padding is None else self.taken.where(self.is_padding, values)
