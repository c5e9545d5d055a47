"""What the pipeline asks of a task."""

import dataclasses
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from invprob.operators.base import LinearOperator, solver_for
from invprob.operators.covariance import WHITE, Covariance
from invprob.operators.field import KernelField
from invprob.restoration.crops import typical_crops
from invprob.restoration.filling import with_gaps_filled
from invprob.restoration.observation import Observation
from invprob.restoration.rules import Rules
from invprob.sensor.estimate import estimate_sensor, sharp_noise
from invprob.sensor.model import Noise
from invprob.support.memory import available_bytes
from invprob.support.tensors import Map
from invprob.support.windows import WHOLE, Window

# In a sharp picture, an estimate below this share of the contrast is the picture's own grain.
_GRAIN = 3 / 255
# The shares of a grain's level and of JPEG's step at which simulated pictures were enlarged best.
_OF_GRAIN, _OF_JPEG_STEP = 0.6, 0.5
# The side of a restored tile: on a CPU it should stay in the cache, and a GPU wants more work.
_CPU_TILE, _GPU_TILE = 720, 2048
_LEAST_MARGIN = 20
# A generous count of the tensors of its own size that restoring a tile holds at once.
_COPIES = 100


@dataclass(frozen=True)
class Setup:
    """One piece that a solver can take. `frame` is the part of x that the caller gets.

    `seen` is in stored values, and `x0` and A work in linear light.
    """

    A: LinearOperator
    seen: Observation
    x0: Tensor
    frame: Window = WHOLE
    covariance: Covariance = WHITE
    gram_steps: int | None = None
    has_kernel_for_each_channel: bool = False
    # More Gram steps than these would gain nothing, whatever the method.
    most_gram_steps: int = sys.maxsize
    nonnegative: bool = False

    def with_data(self, y: Tensor) -> "Setup":
        return dataclasses.replace(self, seen=dataclasses.replace(self.seen, y=y))

    def linearised(self) -> "Setup":
        """Without what a linear A cannot explain. It may be costly, so trials go without it."""
        return self

    def predict(self, x: Tensor) -> Tensor:
        """The stored values that x would give, and zero where none is known."""
        return self.covariance.keep_known(self.seen.sensor.light.to_stored(self.A(x)))

    def projected(self, x: Tensor, eps: float) -> Tensor:
        """x, put back onto the measurements."""
        solver = solver_for(self.A, eps, self.seen.y, self.covariance)
        return x + solver.pinv(self.seen.y - self.A(x))

    def picture(self, x: Tensor) -> Tensor:
        """What the caller gets."""
        return self.seen.sensor.light.to_stored(x[(..., *self.frame)])


class Task:
    """The methods are in the order in which the pipeline calls them."""

    rules: Rules
    # How far, in observed pixels, one pixel's influence reaches. None: it cannot be windowed.
    reach: int | None = None
    # The result's pixels for each observed one, along a side.
    scale: float = 1
    # ‖A‖, roughly, where the rules do not already allow for it.
    gain = 1.0
    # The loading with which a noiseless result is put back onto its measurements. None: it is not,
    # as the operator has no null space for the prior to fill.
    projection_eps: float | None = 0.0
    # Whether equal channels may be restored as one.
    treats_channels_alike = True
    # False if A may be the caller's own code.
    is_built_in = True
    # Whether the values are known to be in proportion to the light.
    is_linear = False
    # Whether A mixes each pixel with its neighbours.
    spreads_light = True
    # Whether, with no noise, each known value is its own result.
    keeps_known = False
    # Whether y may be a drawing, with edges that no blur has softened.
    takes_drawings = False
    # Whether there is nothing to undo.
    is_idle = False
    # What the caller is told: the kernel that is used, and plain sentences.
    kernel_used: Tensor | None = None
    field_used: KernelField | None = None
    notes: tuple[str, ...] = ()

    def check_batch(self, y: Tensor) -> None:
        """Refuse a batch that the task does not suit."""

    def largest_noise(self, y: Tensor) -> float:
        """The range of the values, which a caller's noise level must lie below."""
        return 1.0

    def for_item(self, index: int) -> "Task":
        return self

    def frame(self, seen: Observation) -> Window:
        """The part of the observation that is restored. The rest comes back as it was."""
        return (slice(None),) * (seen.y.ndim - 2)

    def cropped(self, window: Window, y: Tensor) -> "Task":
        """The task on that window of `y` alone."""
        return self

    def with_sensor(self, seen: Observation) -> Observation:
        """The observation with all that shows of the sensor before A is known."""
        return dataclasses.replace(
            seen, sensor=estimate_sensor(seen.y, seen.known, seen.sensor.rounding, 1.0)
        )

    def for_lattice(self) -> "Task | None":
        """The task on every second row and column, for a colour mosaic; None if there is none."""
        return None

    def identified(self, seen: Observation) -> "Task":
        """The task with whatever it does not yet know of A estimated from the picture."""
        return self

    def untouched(self, seen: Observation) -> Tensor:
        """The result if the task is idle."""
        return with_gaps_filled(seen).y

    def unwrapped(self, seen: Observation) -> "Task | None":
        """If the picture wraps round: the task for a larger piece of it, with unknown borders."""
        return None

    def reduced(self, seen: Observation) -> "tuple[Task, float] | None":
        """The task on a smaller copy that would give the same result, and the factor."""
        return None

    def prepare(self, seen: Observation) -> Observation:
        """The observation with what A cannot explain left out, and its gaps roughly filled."""
        return with_gaps_filled(seen)

    def margins(self) -> tuple[int, ...] | None:
        """The context that a tile needs along each axis; None if there can be no tiles."""
        if self.reach is None:
            return None
        return (max(math.ceil(_LEAST_MARGIN / self.scale), math.ceil(0.75 * self.reach)),) * 2

    def largest_tile(self, y: Tensor, margins: tuple[int, ...]) -> Sequence[int]:
        """The sides, in observed pixels, unless the caller sets them."""
        side = max(int((_CPU_TILE if y.is_cpu else _GPU_TILE) / self.scale), 14 * max(margins))
        if not y.is_cpu:
            fits = math.isqrt(
                available_bytes(y.device) // (_COPIES * y.shape[1] * y.element_size())
            )
            side = max(min(side, int(fits / self.scale)), 4 * max(margins))
        return side, side

    def quick_side(self, side: int, axis: int = 0) -> int:
        """The least side of a tile, from `side` up, that the operator is quick on."""
        return side

    def most_at_once(self, y: Tensor) -> int:
        """How many tiles may be worked on side by side."""
        return sys.maxsize

    def sketch(self, y: Tensor) -> Tensor:
        """Values with about the range of the image."""
        return y

    def with_noise(self, seen: Observation, level: float | None) -> Observation:
        """The observation with its sensor's noise. `level` is the caller's."""
        noise = self.estimate_noise(seen, level)
        if level is None and noise.largest <= max(self.own_grain(seen), seen.sensor.rounding):
            noise = Noise(seen.sensor.rounding, noise.profile)
        return seen.with_sensor(noise=noise)

    def estimate_noise(self, seen: Observation, level: float | None) -> Noise:
        """By default, white noise that stands in for that of a sharp picture."""
        noise = sharp_noise(seen.y, seen.known) if level is None else Noise(level)
        if not noise.growth:
            return Noise(noise.level)
        return Noise(math.hypot(_OF_GRAIN * noise.level, _OF_JPEG_STEP * noise.jpeg_step))

    def own_grain(self, seen: Observation) -> float:
        """Where A has a null space, noise below this cannot be told from the picture's grain."""
        return 0.0 if self.projection_eps is None else _GRAIN * seen.contrast * self.gain

    def typical_windows(self, seen: Observation) -> list[Window]:
        """Where β is tried out."""
        return typical_crops(self, seen.y)

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        raise NotImplementedError

    def metric(self, setup: Setup, eps: float) -> Map:
        """Something like (AAᵀ + εΣ)⁻¹, to weigh residuals as errors in x."""
        return solver_for(setup.A, eps, setup.seen.y, setup.covariance).solve

    def result_span(self, span: slice, length: int) -> slice:
        """The result's pixels for this span of an observed side of `length`."""
        return slice(round(self.scale * span.start), round(self.scale * span.stop))
