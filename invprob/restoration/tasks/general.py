"""Recovery through a caller's own operator."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from invprob.operators.adjoints import check_adjoint
from invprob.operators.base import LinearOperator
from invprob.operators.convolution import Downsample
from invprob.operators.sampling import Inpainting
from invprob.restoration import rules
from invprob.restoration.filling import fill_coarsely, smooth_gaps
from invprob.restoration.noise import estimate_noise
from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Setup, Task
from invprob.sensor.model import Noise
from invprob.support.errors import InputError
from invprob.support.windows import WHOLE, Window

# What the adjoint test found in each operator that has been through it.
_faults: WeakKeyDictionary[LinearOperator, str] = WeakKeyDictionary()


class General(Task):
    """A is taken as it is. One of a built-in kind gets the rules of that kind's own task."""

    is_built_in = False

    def __init__(self, A: LinearOperator) -> None:
        if len(A.in_shape) != 2:
            raise InputError(f"A must act on images, but its in_shape is {A.in_shape}")
        self.A, self.rules, self.gain = A, rules.GENERAL, A.norm()
        if self.gain == 0:
            raise InputError("A is zero, so y says nothing about the image")
        self.projection_eps = 1e-3 * self.gain**2
        self.treats_channels_alike = A.example_batch().shape[1] == 1
        if isinstance(A, Inpainting):
            self.rules, self.projection_eps = rules.INPAINT, 0.0
        elif isinstance(A, Downsample) and A.scale == 1:
            self.rules, self.projection_eps = rules.DEBLUR, None
        elif isinstance(A, Downsample):
            self.rules, self.gain = rules.UPSCALE, self.gain * A.scale

    def for_item(self, index: int) -> Task:
        A = self.A.for_items(torch.tensor([index]))
        return self if len(self.A.example_batch()) == 1 else General(A)

    def with_sensor(self, seen: Observation) -> Observation:
        """y need not be a picture."""
        return seen

    def sketch(self, y: Tensor) -> Tensor:
        """A†y, with the operator's response to a constant in place of its null space."""
        if isinstance(self.A, Inpainting) and not y.is_complex():
            known = self.A.mask.to(y.device) > 0
            return smooth_gaps(fill_coarsely(y, known), known)
        ones = y.new_ones(1, y.shape[1], *self.A.in_shape)
        response, axes = self.A(ones), tuple(range(2, y.ndim))
        energy = response.abs().square().sum(axes) + 1e-6 * self.gain**2
        flat = ((response.conj() * y).sum(axes) / energy)[..., None, None] * ones
        return flat + self.A.pinv(y - self.A(flat), 0.01 * self.A.norm() ** 2)

    def estimate_noise(self, seen: Observation, level: float | None) -> Noise:
        return Noise(estimate_noise(seen.y, self.A)[0].item() if level is None else level)

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        return Setup(self.A, seen, self.sketch(seen.y))


@contextmanager
def checking_adjoints(A: LinearOperator) -> Iterator[None]:
    """Test, once, each part of A whose adjoint the caller wrote.

    An approximate adjoint may still serve, so a wrong one is an error only if the block fails.
    """
    parts = [part for part in A.modules() if isinstance(part, LinearOperator)]
    for part in parts:
        if part not in _faults and not str(type(part).adjoint.__module__).startswith("invprob."):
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
