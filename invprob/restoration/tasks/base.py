"""What the pipeline asks of a task."""

import dataclasses
from dataclasses import dataclass

from torch import Tensor

from invprob.operators.base import LinearOperator, solver_for
from invprob.operators.covariance import WHITE, Covariance
from invprob.restoration.noise.model import Noise
from invprob.restoration.observation import Observation
from invprob.restoration.rules import Rules
from invprob.restoration.windows import WHOLE, Window
from invprob.support.tensors import Map

# Where the image is sharp, an estimate below this (at contrast 1) is its own grain, and is kept.
GRAIN = 3 / 255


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

    def with_data(self, y: Tensor) -> "Setup":
        return dataclasses.replace(self, seen=dataclasses.replace(self.seen, y=y))

    def predict(self, x: Tensor) -> Tensor:
        """The stored values that x would give, and zero where none is known."""
        return self.covariance.keep_known(self.seen.light.to_stored(self.A(x)))

    def picture(self, x: Tensor) -> Tensor:
        seen, lamps = self.seen, self.seen.lamps
        x = lamps.added_to(x, self.A, seen.light) if lamps else x
        stored = seen.light.to_stored(x[(..., *self.frame)])
        stored = lamps.kept_in(stored) if lamps else stored
        return stored if seen.ceiling is None else stored.clamp_max(seen.ceiling)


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
    # as the operator leaves no gaps in which the prior has a free hand.
    projection_eps: float | None = 0.0
    # Whether equal channels may be restored as one.
    treats_channels_alike = True
    # False if A may be the caller's own code.
    is_built_in = True
    # Whether the values are known to be in proportion to the light.
    is_linear = False
    # Whether there is nothing to undo.
    is_idle = False
    # What the caller is told: the kernel that is used, and plain sentences.
    kernel_used: Tensor | None = None
    notes: tuple[str, ...] = ()

    def check_batch(self, y: Tensor) -> None:
        """Refuse a batch that the task does not suit."""

    def for_item(self, index: int) -> "Task":
        return self

    def frame(self, seen: Observation) -> Window:
        """The part of the observation that is restored. The rest comes back as it was."""
        return WHOLE

    def identified(self, seen: Observation) -> "Task":
        """The task with whatever it does not yet know of A estimated from the picture."""
        return self

    def prepare(self, seen: Observation) -> Observation:
        """The observation with what A cannot explain left out, and its gaps roughly filled."""
        return seen

    def sketch(self, y: Tensor) -> Tensor:
        """Values with about the range of the image."""
        return y

    def estimate_noise(self, seen: Observation, level: float | None) -> Noise:
        """`level` is the caller's, and need not be estimated."""
        return Noise(self._noise_level(seen) if level is None else level)

    def _noise_level(self, seen: Observation) -> float:
        raise NotImplementedError

    def setup(self, seen: Observation, noise: Noise, window: Window = WHOLE) -> Setup:
        raise NotImplementedError

    def metric(self, setup: Setup, noise: Noise, eps: float) -> Map:
        """Something like (AAᵀ + εΣ)⁻¹, to weigh residuals as errors in x."""
        return solver_for(setup.A, eps, setup.seen.y, setup.covariance).solve

    def quick_side(self, side: int) -> int:
        """The least side of a tile, from `side` up, that the operator is quick on."""
        return side

    def result_span(self, span: slice, length: int) -> slice:
        """The result's pixels for this span of an observed side of `length`."""
        return slice(round(self.scale * span.start), round(self.scale * span.stop))
