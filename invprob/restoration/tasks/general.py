"""Recovery through an operator that the caller gives: a scanner's, or the caller's own."""

import copy
import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from invprob.fidelity import BackProjection
from invprob.operators.adjoints import check_adjoint
from invprob.operators.base import LinearOperator
from invprob.operators.convolution import Downsample
from invprob.operators.probing import is_callers
from invprob.operators.sampling import Inpainting
from invprob.restoration import rules
from invprob.restoration.filling import fill_coarsely, smooth_gaps
from invprob.restoration.noise import check_domain, estimate_noise, has_own_estimate
from invprob.restoration.observation import Observation
from invprob.restoration.pilot import Pilot, best_weighting, check_fit, run_pilot
from invprob.restoration.tasks.base import Setup, Task
from invprob.restoration.weighting import Weighting
from invprob.sensor.model import Noise
from invprob.support.errors import InputError
from invprob.support.windows import WHOLE, Window

# The steps of conjugate gradients in each iteration, and in putting a result back on exact data.
_GRAM_STEPS, _PROJECTION_STEPS = 4, 12

# What the adjoint test found in each operator that has been through it.
_faults: WeakKeyDictionary[LinearOperator, str] = WeakKeyDictionary()


class Given(Task):
    """A is taken as it is, and y as all that there is to know of the sensor."""

    is_built_in, is_linear = False, True

    def __init__(self, A: LinearOperator) -> None:
        check_domain(A)
        self.A, self._example = A, A.example_batch()
        self.treats_channels_alike = self._example.shape[1] == 1 and len(A.in_shape) == 2

    def for_item(self, index: int) -> Task:
        if len(self._example) == 1:
            return self
        return type(self)(self.A.for_items(torch.tensor([index])))

    def with_sensor(self, seen: Observation) -> Observation:
        return seen

    def prepare(self, seen: Observation) -> Observation:
        return seen


class Familiar(Given):
    """A blur, a reduction or a mask of an image, which gets the rules of that kind's own task."""

    def __init__(self, A: LinearOperator) -> None:
        super().__init__(A)
        self.rules, self.gain = rules.INPAINT, A.norm()
        if self.gain == 0:
            raise InputError("A is zero, so y says nothing about the image")
        if isinstance(A, Downsample) and A.scale == 1:
            self.rules, self.projection_eps = rules.DEBLUR, None
        elif isinstance(A, Downsample):
            self.rules, self.projection_eps = rules.UPSCALE, 1e-3 * self.gain**2
            self.gain *= A.scale

    def sketch(self, y: Tensor) -> Tensor:
        return rough_solution(self.A, y, self.gain)

    def estimate_noise(self, seen: Observation, level: float | None) -> Noise:
        return Noise(estimate_noise(seen.y, self.A).item() if level is None else level)

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        return Setup(self.A, seen, self.sketch(seen.y))


def rough_solution(A: LinearOperator, y: Tensor, gain: float) -> Tensor:
    """A†y, with the operator's response to a constant in place of its null space."""
    if isinstance(A, Inpainting) and not y.is_complex():
        known = A.mask.to(y.device) > 0
        return smooth_gaps(fill_coarsely(y, known), known)
    ones = y.new_ones(1, y.shape[1], *A.in_shape)
    response, axes = A(ones), tuple(range(2, y.ndim))
    energy = response.abs().square().sum(axes) + 1e-6 * gain**2
    flat = ((response.conj() * y).sum(axes) / energy)[..., None, None] * ones
    return flat + A.pinv(y - A(flat), 0.01 * A.norm() ** 2)


class General(Given):
    """Any other operator. All that is known of it, and of the noise, comes from the `pilot`."""

    rules = rules.GENERAL
    pilot: Pilot

    def __init__(self, A: LinearOperator) -> None:
        super().__init__(A)
        # Shared by the items of a batch, by their number of channels.
        self._weightings: dict[int, Weighting] = {}

    def largest_noise(self, y: Tensor) -> float:
        return max(1.0, float(y.abs().max()))

    def identified(self, seen: Observation) -> "General":
        y, known = seen.y, copy.copy(self)
        if y.shape[1] not in self._weightings:
            self._weightings[y.shape[1]] = best_weighting(self.A, y)
        known.pilot = run_pilot(self._weightings[y.shape[1]], y)
        known.projection_eps, known.is_idle = known.pilot.least_eps, not y.any()
        return known

    def untouched(self, seen: Observation) -> Tensor:
        return torch.zeros_like(self.pilot.x)

    def prepare(self, seen: Observation) -> Observation:
        return dataclasses.replace(seen, y=seen.y * self.pilot.weighting.measured)

    def sketch(self, y: Tensor) -> Tensor:
        return self.pilot.x

    def with_noise(self, seen: Observation, level: float | None) -> Observation:
        return seen.with_sensor(noise=Noise(self.pilot.noise if level is None else level))

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        x0, nonnegative = self.pilot.x, self.pilot.is_nonnegative
        return _Checked(self.A, seen, x0, gram_steps=_GRAM_STEPS, nonnegative=nonnegative)


class _Checked(Setup):
    def projected(self, x: Tensor, eps: float) -> Tensor:
        if self.seen.sensor.noise.level:
            # Slight noise beside the image may be strong in the units of y.
            return x
        term = BackProjection(self.A, self.seen.y, eps, gram_steps=_PROJECTION_STEPS)
        x = x - term.for_run().grad(x)
        return x.clamp_min(0) if self.nonnegative else x

    def picture(self, x: Tensor) -> Tensor:
        check_fit(self.A(x) - self.seen.y, self.seen.y)
        return x


def task_for(A: LinearOperator) -> Given:
    return Familiar(A) if has_own_estimate(A) else General(A)


@contextmanager
def checking_adjoints(A: LinearOperator) -> Iterator[None]:
    """Test, once, each part of A whose adjoint the caller wrote.

    An approximate adjoint may still serve, so a wrong one is an error only if the block fails.
    """
    parts = [part for part in A.modules() if isinstance(part, LinearOperator)]
    for part in parts:
        if part not in _faults and is_callers(part, "adjoint"):
            _faults[part] = ""
            try:
                check_adjoint(part, tol=1e-2)
            except InputError as fault:
                _faults[part] = str(fault)
                warnings.warn(_faults[part], stacklevel=4)
    try:
        yield
    except InputError as error:
        if cause := next(filter(None, map(_faults.get, parts)), None):
            raise InputError(f"{cause}. Perhaps as a result, {error}") from None
        raise
