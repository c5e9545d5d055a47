"""What is known of one picture: frozen values that each step of the estimate adds to."""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

from torch import Tensor
from torch.nn.functional import pad

from invprob.bursts.frames import Frame
from invprob.operators.base import LinearOperator
from invprob.operators.boundaries import BOUNDARIES
from invprob.operators.convolution import unit_kernel
from invprob.operators.field import KernelField, field_within, with_kernels
from invprob.restoration.options import Options
from invprob.restoration.problem import Settings
from invprob.sensor.model import Noise, Sensor
from invprob.support.checks import check_choice
from invprob.support.errors import InputError
from invprob.support.tensors import Array
from invprob.support.windows import WHOLE, Window

_Value = TypeVar("_Value")
# As shares of the contrast: noise below the first is no noise, and where A has a null space, noise
# below the second cannot be told from the picture's own grain.
_NEGLIGIBLE, _GRAIN = 1e-4, 3 / 255


@dataclass(frozen=True, eq=False)
class Degradation:
    """The A of y = Ax + e, for a picture or any part of it. The defaults describe A = I.

    Attributes:
        kernel: A blur that sums to 1, or one for each channel. For a field, all of its kernels.
        kernel_field: Where those kernels lie.
        error: How wrong the kernel may be, relative to its norm.
        boundary: What lies beyond the frame.
        scale: The result's pixels for each observed one, along a side.
        align: Whether an observed pixel lies at the "centre" of its block, or on its "corner".
        operator: The caller's own A, in place of all those.
        gain: ‖A‖, roughly, where the rules for β and ε do not already allow for it.
        has_null_space: Whether the prior fills in what A does not measure.
        is_estimated: Whether the blur comes from the picture. Until it does, `kernel` is None.
        notes: What the caller should know of it.
        frames: Other views of the scene, which are to be merged with this one.
    """

    kernel: Tensor | None = None
    kernel_field: KernelField | None = None
    error: float = 0.0
    boundary: str = "valid"
    scale: float = 1
    align: str = "centre"
    operator: LinearOperator | None = None
    gain: float = 1.0
    has_null_space: bool = False
    is_estimated: bool = False
    notes: tuple[str, ...] = ()
    frames: tuple[Frame, ...] = ()

    def with_blur(self, blur: Array | KernelField, **changes: Any) -> Self:
        """With this kernel or field, scaled to sum to 1 and cut to its support."""
        check_choice(self.boundary, "boundary", BOUNDARIES)
        if not isinstance(blur, KernelField):
            return replace(self, kernel=unit_kernel(blur), kernel_field=None, **changes)
        if blur.kernels.ndim != 4:
            raise InputError("the field's kernels are stacks, which only deconvolve takes")
        kernels = unit_kernel(blur.kernels.flatten(0, 1))
        grid = kernels.view(*blur.kernels.shape[:2], *kernels.shape[-2:])
        return replace(self, kernel=kernels, kernel_field=with_kernels(blur, grid), **changes)

    def within(self, window: Window, shape: Sequence[int]) -> Self:
        """For that window of a picture of this shape."""
        if self.kernel_field is None:
            return self
        return self.with_blur(field_within(self.kernel_field, window, shape))

    def derived(self, key: Hashable, build: Callable[[], _Value]) -> _Value:
        """What `build` gives, kept so that all tiles and items share it and its factorisations."""
        kept: dict[Hashable, _Value] = vars(self).setdefault("_derived", {})
        with vars(self).setdefault("_lock", threading.RLock()):
            return kept[key] if key in kept else kept.setdefault(key, build())

    @cached_property
    def taps(self) -> Tensor:
        """The kernel, padded so that the result's frame lies within what the samples see."""
        assert self.kernel is not None
        down, across = (max(0, int(self.scale) - 1 - (n - 1) // 2) for n in self.kernel.shape[-2:])
        return pad(self.kernel, (across, across, down, down))

    @property
    def reach(self) -> int:
        """How far, in observed pixels, one pixel's influence reaches."""
        if self.kernel is None:
            return 8 if self.scale == 1 else 4
        return math.ceil(max(self.taps.shape[-2:]) / self.scale)

    @property
    def central_kernel(self) -> Tensor | None:
        return self.kernel if self.kernel_field is None else self.kernel_field.centre

    @property
    def mixes_pixels(self) -> bool:
        return self.kernel is not None or self.is_estimated or self.scale != 1

    @property
    def is_nothing(self) -> bool:
        """Whether the search found no blur that should be undone."""
        return self.is_estimated and self.kernel is not None and self.kernel.numel() == 1

    @property
    def key(self) -> Hashable:
        """Kernels of one shape can share a batch, where their solver is the Fourier transform's."""
        is_plain = self.kernel_field is None and self.boundary in ("valid", "circular")
        if self.kernel is None or self.scale != 1 or not is_plain:
            return self
        return self.kernel.shape, self.boundary, self.error > 0


@dataclass(frozen=True)
class Model:
    """How one picture was made, as far as it has been estimated. It holds no pixels.

    Attributes:
        degradation: The operator.
        sensor: The noise, the tone curve and the clipping.
        contrast: The range of the scene's values; about 1 for a photograph that uses its range.
        is_counts: Whether a blurred picture is photon counts on a dark field.
        is_nonnegative: Whether a scan is of an attenuation, which cannot be negative.
        notes: What the caller should know.
    """

    degradation: Degradation
    sensor: Sensor = field(default_factory=Sensor)
    contrast: float = 0.0
    is_counts: bool = False
    is_nonnegative: bool = False
    notes: tuple[str, ...] = ()

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def with_sensor(self, **changes: Any) -> Self:
        return replace(self, sensor=replace(self.sensor, **changes))

    @property
    def own_grain(self) -> float:
        """Noise below this level is kept, as part of the picture."""
        return _GRAIN * self.contrast * self.degradation.gain * self.degradation.has_null_space

    def is_noisier_than(self, level: float) -> bool:
        return self.sensor.noise.largest > max(level, _NEGLIGIBLE * self.contrast)


@dataclass(frozen=True)
class Observation:
    """One picture, or a tile of one, on its way to the solver.

    Attributes:
        y: (1, C, *space), in stored values. A photograph's white is 1.
        known: False where a value is left out of the fit, and None if none is.
        model: What has been estimated.
        options: What the caller fixed.
        settings: What the method has chosen.
        start: A rough solution, if the estimate made one.
        window: For a tile, where it lies in a picture of the shape `whole`.
    """

    y: Tensor
    known: Tensor | None
    model: Model
    options: Options = field(default_factory=Options)
    settings: Settings = field(default_factory=Settings)
    start: Tensor | None = None
    window: Window = WHOLE
    whole: tuple[int, ...] | None = None

    @property
    def degradation(self) -> Degradation:
        return self.model.degradation

    @property
    def sensor(self) -> Sensor:
        return self.model.sensor

    @cached_property
    def gaps(self) -> float:
        """The share of the values that are left out."""
        known = self.known
        return 0.0 if known is None else 1 - int(known.count_nonzero()) / known.numel()

    @property
    def key(self) -> Hashable:
        """Observations with equal keys differ only in numbers, and so can share a batch."""
        noise, mask = self.sensor.noise, None if self.known is None else self.known.shape
        kind = not noise.profile, not noise.growth, self.options.noise is None, self.model.is_counts
        return self.y.shape, mask, self.degradation.key, self.sensor.light, kind

    def within(self, window: Window) -> Self:
        known = None if self.known is None else self.known[(..., *window)]
        return replace(self, y=self.y[(..., *window)], known=known)

    def channels(self, first: int, end: int) -> Self:
        known = self.known
        known = known if known is None or known.shape[1] == 1 else known[:, first:end]
        return replace(self, y=self.y[:, first:end], known=known)

    def tile(self, window: Window) -> Self:
        part = self.within(window)
        is_all = part.y.shape == self.y.shape
        part = self if is_all else replace(part, window=window, whole=tuple(self.y.shape[2:]))
        return part if part.gaps else replace(part, known=None)

    def leaving_out(self, unexplained: Tensor | None) -> Self:
        if unexplained is None or not unexplained.any():
            return self
        return replace(
            self, known=~unexplained if self.known is None else self.known & ~unexplained
        )

    def with_model(self, **changes: Any) -> Self:
        return replace(self, model=replace(self.model, **changes))

    def with_sensor(self, **changes: Any) -> Self:
        return replace(self, model=self.model.with_sensor(**changes))

    def with_noise(self, found: Noise) -> Self:
        """With the caller's level if there is one. Else faint noise counts as rounding alone."""
        level, rounding = self.options.noise, self.sensor.rounding
        if level is not None:
            return self.with_sensor(noise=replace(found, level=level))
        is_faint = found.largest <= max(self.model.own_grain, rounding)
        return self.with_sensor(noise=Noise(rounding, found.profile) if is_faint else found)

    def noting(self, *notes: str) -> Self:
        return replace(self, model=self.model.noting(*notes))


class Restored(NamedTuple):
    """One result, and what was used. A picture that was left as it was has no iterations."""

    x: Tensor
    model: Model
    settings: Settings = Settings()
