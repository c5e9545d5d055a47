"""Between the arrays that callers hold and the tensors that solvers want."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.restoration.masks import known_pixels
from invprob.support.arrays import Planes, is_pillow, pillow_samples
from invprob.support.checks import check_batch, check_positive
from invprob.support.errors import InputError
from invprob.support.tensors import Array

_MOST_CHANNELS = 64
# Programs store colour times opacity, which leaves a fainter pixel under six levels of colour.
_FAINT = 0.02


@dataclass(frozen=True)
class Input:
    """The normalised input: value = black + peak·y.

    Attributes:
        y: A copy (B, C, H, W), of nominal range [0, 1].
        known: False where a value is missing; None if none is.
        black: One for each item, (B, 1, 1, 1).
        values: The caller's own tensor, or a view (B, C, H, W) of the caller's array.
        alpha: The opacity (B, 1, H, W), if there is one.
        given: What the caller gave, whose form the result gets.
    """

    y: Tensor
    known: Tensor | None
    black: Tensor
    peak: float
    values: Any
    alpha: Tensor | None
    given: Any

    @property
    def rounding(self) -> float:
        """The deviation of the noise that storing whole numbers adds."""
        is_whole = not isinstance(self.values, Tensor) and self.values.dtype.kind in "iu"
        return 12**-0.5 / self.peak if is_whole else 0.0

    @property
    def visible(self) -> Tensor | None:
        """`known`, less the pixels that are transparent, since those may hold any colour."""
        if self.alpha is None:
            return self.known
        visible = self.alpha >= _FAINT * self.alpha.amax((1, 2, 3), keepdim=True)
        known = torch.ones_like(visible) if self.known is None else self.known
        return (known & visible).where(
            (known & visible).any((2, 3), keepdim=True).all(1, keepdim=True), known
        )

    def give_back(
        self, x: Tensor, unchanged: Tensor | None = None, alpha: Tensor | None = None
    ) -> Any:
        """`x`, which is overwritten, in the caller's units and form.

        Where it is `unchanged`, it has the caller's own values, not even rounded to float32.
        """
        if isinstance(self.values, Tensor):
            x = x.mul_(self.peak).add_(self.black)
            return x if unchanged is None else self.values.detach().where(unchanged, x)
        dtype, planes = self.values.dtype, x.cpu().numpy()
        image = np.empty((len(x), *x.shape[2:], x.shape[1]), dtype)
        limits = np.iinfo(dtype) if dtype.kind in "iu" else np.finfo(dtype)
        for channel in range(x.shape[1]):
            values: NDArray[Any] = planes[:, channel].astype(_working_type(dtype), copy=False)
            values *= self.peak
            values += self.black[:, 0].numpy()
            values = np.rint(values, out=values) if dtype.kind in "iu" else values
            image[..., channel] = np.clip(values, limits.min, limits.max, out=values)
        if unchanged is not None:
            np.copyto(image.transpose(0, 3, 1, 2), self.values, where=unchanged.cpu().numpy())
        opacity = None if alpha is None else alpha[:, 0].cpu().numpy()
        if isinstance(self.given, Planes):
            return Planes(image, opacity)
        if opacity is not None:
            return np.dstack([image[0], np.rint(255 * opacity[0]).astype(np.uint8)])
        return self._with_own_axes(image)

    def in_own_form(self, values: Tensor) -> Any:
        """Floats that go with the colours of the result, laid out as those are."""
        if isinstance(self.values, Tensor):
            return values
        image = values.permute(0, 2, 3, 1).cpu().numpy()
        return image if isinstance(self.given, Planes) else self._with_own_axes(image)

    def _with_own_axes(self, image: NDArray[Any]) -> Any:
        axes = (2 if image.shape[3] == 1 else 3) if is_pillow(self.given) else np.ndim(self.given)
        return image[0] if axes == 3 else image[0, ..., 0] if axes == 2 else image[0, 0, :, 0]


def take(given: Any, peak: float | None = None, mask: Array | None = None) -> Input:
    """Values that are NaN or masked, or where `mask` is false, are not looked at."""
    image, opacity = given, None
    if is_pillow(given):
        image, samples = pillow_samples(given)
        opacity = None if samples is None else samples[None] / 255
    elif isinstance(given, Planes):
        image, opacity, _ = given
    values, hidden = _as_batch(image, isinstance(given, Planes)), None
    if 0 in values.shape:
        raise InputError(f"the image is empty: its shape is {tuple(np.shape(image))}")
    if np.ma.is_masked(image):
        hidden = torch.tensor(
            _as_batch(np.ma.getmaskarray(image).view(np.uint8), isinstance(given, Planes))
        ).bool()
    if isinstance(image, Tensor):
        y, kind = values.detach().clone(memory_format=torch.contiguous_format), np.dtype(float)
    else:
        y, kind = (
            torch.from_numpy(values.astype(_working_type(values.dtype), order="C")),
            values.dtype,
        )
    low, high, ends = _range(y)
    if (known := known_pixels(y, bool(np.isfinite(ends).all()), hidden, mask)) is not None:
        y = y.where(known, y.masked_fill(~known, torch.inf).amin((1, 2, 3), keepdim=True))
        low, high, ends = _range(y)
    # A pedestal far above the detail would use up float32's digits.
    black = low * (low > 16 * (high - low))
    if peak is None:
        peak = white_level(np.array(ends, kind))
    y = y.sub_(black).div_(peak := check_positive(peak, "peak"))
    alpha = None if opacity is None else torch.tensor(opacity, dtype=torch.float32)[:, None]
    return Input(
        y if isinstance(image, Tensor) else y.float(), known, black, peak, values, alpha, given
    )


def samples_of(image: Any) -> Any:
    """A view (B, C, H, W) of its own values, which keeps any mask."""
    values = _as_batch(pillow_samples(image)[0] if is_pillow(image) else image, False)
    if np.ma.is_masked(image):
        return np.ma.array(values, mask=_as_batch(image.mask.view(np.uint8), False))
    return values


def _range(y: Tensor) -> tuple[Tensor, Tensor, list[float]]:
    """Each item's least and greatest value, and those of all."""
    low, high = y.amin((1, 2, 3), keepdim=True), y.amax((1, 2, 3), keepdim=True)
    return low, high, torch.stack([low.min(), high.max()]).tolist()


def _working_type(dtype: np.dtype[Any]) -> type:
    """Float32 holds 8 and 16 bits exactly, and is quicker."""
    return np.float32 if dtype.itemsize <= (4 if dtype.kind == "f" else 2) else np.float64


def _as_batch(image: Any, is_batch: bool) -> Any:
    """A view (B, C, H, W). A signal is one row."""
    if isinstance(image, Tensor):
        check_batch(image, "the image")
        return image
    array = np.asarray(image)
    if array.dtype.kind not in "iuf":
        raise InputError(f"the image has dtype {array.dtype}; give integers or floats")
    if is_batch:
        return array.transpose(0, 3, 1, 2)
    if array.ndim not in (1, 2, 3):
        raise InputError(
            f"the image has shape {array.shape}; an array must be (N,), (H, W) or (H, W, C)"
        )
    if array.ndim < 3:
        return array[(None,) * (4 - array.ndim)]
    if array.shape[2] > _MOST_CHANNELS or len(array) <= 4 < array.shape[2]:
        raise InputError(f"the image has shape {array.shape}; put the channels last, as (H, W, C)")
    return array.transpose(2, 0, 1)[None]


def white_level(values: NDArray[Any]) -> float:
    """The value that stands for white: sensors fill 8, 10, 12, 14 or 16 bits."""
    finite = np.isfinite(values)
    largest = max(
        float(values.max(initial=0, where=finite)), -float(values.min(initial=0, where=finite))
    )
    if values.dtype.kind in "iu":
        return next(2.0**bits - 1 for bits in range(8, 66, 2) if largest < 2**bits + (bits == 64))
    if largest == 0 or 1e-3 < largest <= 2:
        return 1.0
    # Noise and overshoot may reach a third beyond white.
    return 255.0 if 2 < largest <= 340 else largest
