"""Undoing a blur whose kernel is given, or must first be found."""

import copy
import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from invprob.blind.search import LEAST_SIDE
from invprob.blind.suitability import doubts_about
from invprob.operators.convolution import Downsample, unit_kernel
from invprob.operators.covariance import Covariance
from invprob.operators.transforms import fast_length
from invprob.restoration import rules
from invprob.restoration.caution import Change, cautious
from invprob.restoration.crops import busiest_crop
from invprob.restoration.filling import with_gaps_filled
from invprob.restoration.highlights import has_bright_lights, without_excess
from invprob.restoration.observation import Observation
from invprob.restoration.resolution import reduced_kernel, reduction
from invprob.restoration.tasks.base import Setup, Task
from invprob.restoration.tasks.convolved import Convolved, on_lattice
from invprob.sensor.blurred import after_blur
from invprob.sensor.borders import inside_bars
from invprob.sensor.defects import clipped
from invprob.sensor.estimate import dark_field_noise, mend_photograph
from invprob.sensor.model import Noise
from invprob.support.checks import sides
from invprob.support.errors import InputError
from invprob.support.tensors import Array
from invprob.support.windows import WHOLE, Window

# An estimated kernel's error gathers at the strongest edges, which the mean spectrum understates.
_LEAST_NOISE = 0.45 / 255
# A smaller share of clipped values does not repay the slower solve.
_LEAST_CLIPPED = 5e-5
# The side of the piece on which a given kernel is checked.
_TRIED_SIDE = 360
COUNTS_NOTE = "this looks like photon counts on a dark field, which `deconvolve` restores better"


class Deblurring(Convolved):
    """`kernel_error` is the least relative error that is allowed for in the kernel."""

    rules = rules.DEBLUR
    projection_eps = None

    def __init__(self, kernel: Array, boundary: str, kernel_error: float = 0.0) -> None:
        self._kernel_error = kernel_error
        super().__init__(kernel, 1, boundary)

    def _use(self, kernel: Tensor) -> None:
        super()._use(kernel)
        if self._kernel_error >= rules.DOUBTFUL:
            self.rules = rules.DOUBTFUL_DEBLUR
        elif self.boundary == "valid":
            self.rules = rules.DEBLUR.for_reach(max(self._taps))

    def frame(self, seen: Observation) -> Window:
        inside = inside_bars(seen.y) if self.boundary == "valid" else WHOLE
        fits = all(map(int.__le__, self._taps, seen.within(inside).y.shape[2:]))
        return inside if fits else WHOLE

    def for_lattice(self) -> Task | None:
        halved = on_lattice(self._kernel)
        return Deblurring(halved, self.boundary, self._kernel_error) if halved.sum() > 0 else None

    def identified(self, seen: Observation) -> Task:
        assert self.kernel_used is not None
        if (level := dark_field_noise(seen.y, seen.sensor)) is None:
            task = copy.copy(self)
            task.notes = (*self.notes, *self._doubts(seen))
            return task
        task = _DeblurringCounts(self.kernel_used, self.boundary, level)
        task.notes = (*self.notes, COUNTS_NOTE)
        return task

    def _doubts(self, seen: Observation) -> list[str]:
        piece = seen.within(busiest_crop(self, seen.y, _TRIED_SIDE))
        return (
            doubts_about(self._kernel, piece.y) if piece.known is None or piece.known.all() else []
        )

    def reduced(self, seen: Observation) -> tuple[Task, float] | None:
        if self.boundary != "valid" or self.is_linear:
            return None
        if (factor := reduction(seen, self._kernel, self._kernel_error)) == 1:
            return None
        # Once reduced, a hot pixel would pass for light.
        mend_photograph(seen.y, self._kernel)
        return self._smaller(factor), factor

    def _smaller(self, factor: float) -> Task:
        task = copy.copy(self)
        task._use(unit_kernel(reduced_kernel(self._kernel, factor)))  # noqa: SLF001
        return task

    def prepare(self, seen: Observation) -> Observation:
        if any(map(int.__gt__, self._taps, seen.y.shape[2:])):
            raise InputError(
                f"the kernel ({sides(self._taps)}) is larger than the image "
                f"({sides(seen.y.shape[2:])}); give a smaller kernel"
            )
        seen = with_gaps_filled(seen)
        seen = seen.leaving_out(mend_photograph(seen.y, self._kernel))
        highlights = clipped(seen.y, seen.sensor)
        if highlights is None or highlights.count_nonzero() < _LEAST_CLIPPED * seen.y.numel():
            return seen.with_sensor(ceiling=None)
        return seen.leaving_out(highlights)

    def estimate_noise(self, seen: Observation, level: float | None) -> Noise:
        found, _ = after_blur(seen.y, seen.known, seen.sensor, self._kernel, self._kernel_error)
        if level is None and self._kernel_error:
            level = max(found.level, _LEAST_NOISE)
        return found if level is None else dataclasses.replace(found, level=level)

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        return Photographed(
            **vars(super().setup(seen, window)),
            kernel_error=self._kernel_error,
            reach=max(self._taps),
        )

    def _covariance(self, A: Downsample, noise: Noise) -> Covariance:
        # A spectrum, even a flat one, spares a separable kernel its SVDs, which cost more here.
        if A.boundary == "valid":
            return Covariance(spectrum=noise.spectrum(tuple(map(fast_length, A.in_shape))))
        return Covariance(spectrum=None if noise.is_white else noise.spectrum(A.out_shape))


@dataclasses.dataclass(frozen=True)
class Photographed(Setup):
    """A photograph's tile, under a kernel whose side is `reach`.

    If the light beyond the sensor's ceiling was taken out of the data, that is `excess`, and
    `taken` holds the data as they were. `weigh` is the local caution under a `kernel_error`.
    """

    kernel_error: float = 0.0
    reach: int = 1
    excess: Tensor | None = None
    taken: Tensor | None = None
    weigh: Callable[[Change], Tensor] = cautious

    def linearised(self) -> Setup:
        seen, sensor = self.seen, self.seen.sensor
        highlights = clipped(seen.y, sensor)
        if sensor.ceiling is None or highlights is None or not highlights.any():
            return self
        white = float(sensor.light.to_linear(torch.tensor(sensor.ceiling)))
        known = highlights | (True if seen.known is None else seen.known)
        y, x0 = sensor.light.to_linear(seen.y) / white, self.x0 / white
        if not has_bright_lights(self.A, y, x0, known, highlights):
            return self
        y, excess = without_excess(self.A, y, x0, known, highlights, self.kernel_error)
        covariance = copy.copy(self.covariance)
        covariance.known = None if known.all() else known
        return dataclasses.replace(
            self,
            seen=dataclasses.replace(seen, y=sensor.light.to_stored(white * y), known=known),
            covariance=covariance,
            excess=white * excess,
            taken=seen.y,
        )

    def picture(self, x: Tensor) -> Tensor:
        sensor = self.seen.sensor
        stored = super().picture(x if self.excess is None else x + self.excess)
        stored = stored if sensor.ceiling is None else stored.clamp_max(sensor.ceiling)
        if not self.kernel_error or min(stored.shape[2:]) < LEAST_SIDE:
            return stored
        taken = self.seen.y if self.taken is None else self.taken
        misfit = self.covariance.keep_known(self.seen.y) - self.predict(x.clamp_min(0))
        facts = sensor.noise.level, self.reach, self.kernel_error
        return self.weigh(Change.of(taken, stored, misfit, *facts))


class _DeblurringCounts(Deblurring):
    """The noise of the bright parts sets the strength: the dark ones would ask for next to none."""

    is_linear = True

    def __init__(self, kernel: Array, boundary: str, level: float) -> None:
        super().__init__(kernel, boundary)
        self._level = level

    def estimate_noise(self, seen: Observation, level: float | None) -> Noise:
        return Noise(self._level if level is None else level)

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        return _NotNegative(**vars(Convolved.setup(self, seen, window)))


class _NotNegative(Setup):
    """Dark rings are cut off at zero, and the flux is kept."""

    def picture(self, x: Tensor) -> Tensor:
        ringing = super().picture(x)
        lit, space = ringing.clamp_min(0), (2, 3)
        flux = ringing.sum(space, keepdim=True).clamp_min(0)
        return lit * flux / lit.sum(space, keepdim=True).clamp_min(1e-30)
