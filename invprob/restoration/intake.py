"""Between the arrays that callers hold and the tensors that solvers want."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.restoration.masks import finite_and_kept, known_pixels
from invprob.support.arrays import Transparent, is_pillow, pillow_samples
from invprob.support.checks import check_batch, check_positive
from invprob.support.errors import InputError
from invprob.support.tensors import Array

_MOST_CHANNELS = 64
# Programs store colour times opacity, which leaves a fainter pixel under six levels of colour.
_FAINT = 0.02


@dataclass(frozen=True)
class Units:
    """value = black + peak·x for the solver's x. `dtype` is None for a tensor.

    `axes` is how many the caller's array had.
    """

    black: float
    peak: float
    dtype: np.dtype[Any] | None = None
    axes: int = 4

    @property
    def rounding(self) -> float:
        """The deviation of the noise that storing whole numbers adds."""
        is_whole = self.dtype is not None and self.dtype.kind in "iu"
        return 12**-0.5 / self.peak if is_whole else 0.0

    def give_back(self, x: Tensor) -> Any:
        """`x` as the caller's kind of array. It is overwritten on the way."""
        if self.dtype is None:
            return x.mul_(self.peak).add_(self.black)
        channels, is_whole = x[0].cpu().numpy(), self.dtype.kind in "iu"
        image = np.empty((*channels.shape[1:], len(channels)), self.dtype)
        limits = np.iinfo(self.dtype) if is_whole else np.finfo(self.dtype)
        for index, channel in enumerate(channels):
            values = channel.astype(_working_type(self.dtype), copy=False)
            values *= self.peak
            values += self.black
            values = np.rint(values, out=values) if is_whole else values
            image[..., index] = np.clip(values, limits.min, limits.max, out=values)
        return image if self.axes == 3 else image[..., 0] if self.axes == 2 else image[0, :, 0]


@dataclass(frozen=True)
class Taken:
    """`y` is a (B, C, H, W) copy of nominal range [0, 1]; `known` is None if all of it is.

    `given` is the caller's own array or tensor, without any `alpha` (1, 1, H, W).
    """

    y: Tensor
    known: Tensor | None
    units: Units
    given: Any = None
    alpha: Tensor | None = None
    is_pillow: bool = False

    @property
    def visible(self) -> Tensor | None:
        """`known`, less the pixels that are transparent, since those may hold any colour."""
        if self.alpha is None or not (hidden := self.alpha < _FAINT * self.alpha.max()).any():
            return self.known
        visible = ~hidden if self.known is None else self.known & ~hidden
        return visible if visible.any((2, 3)).all() else self.known

    def with_given_values(self, image: Any, where: Tensor | None) -> Any:
        """What is left alone should not even be rounded to the solver's floats."""
        if isinstance(image, Tensor):
            exact = self.given.detach().clone()
            return exact if where is None else exact.where(where, image)
        np.copyto(_as_batch(image), _as_values(self.given), where=where is None or where.numpy())
        return image

    def with_alpha(self, image: Any, alpha: Tensor) -> Any:
        """In the form in which the caller gave the two."""
        plane = alpha[0, 0].cpu().numpy()
        if self.is_pillow:
            return np.dstack([image, np.rint(255 * plane).astype(np.uint8)])
        return Transparent(image, plane)


def take(image: Any, peak: float | None = None, mask: Array | None = None) -> Taken:
    """Values that are NaN or masked, or where `mask` is false, are not looked at."""
    opacity, was_pillow = None, is_pillow(image)
    if was_pillow:
        image, samples = pillow_samples(image)
        opacity = None if samples is None else samples / 255
    elif isinstance(image, Transparent):
        image, opacity = image
    array, hidden = _as_values(image), None
    if array.size == 0:
        raise InputError(f"the image is empty: its shape is {tuple(np.shape(image))}")
    if np.ma.is_masked(image):
        hidden = _as_batch(np.ma.getmaskarray(image))
    known = known_pixels(array, hidden, mask)
    seen = array if known is None else array[np.broadcast_to(known, array.shape)]
    low, high = float(seen.min()), float(seen.max())
    # A pedestal far above the detail would use up float32's digits.
    black = low if low > 16 * (high - low) else 0.0
    white = white_level(np.array([low, high], array.dtype))
    white = white if peak is None else check_positive(peak, "peak")
    is_tensor = isinstance(image, Tensor)
    x = np.empty(array.shape, array.dtype if is_tensor else np.float32)
    for plane in np.ndindex(array.shape[:2]):
        values: NDArray[Any] = array[plane].astype(_working_type(array.dtype))
        if known is not None:
            values[~np.broadcast_to(known, array.shape)[plane]] = low
        values -= black
        np.divide(values, white, out=x[plane], casting="same_kind")
    device = image.device if is_tensor else "cpu"
    units = Units(black, white, None if is_tensor else array.dtype, np.ndim(image))
    where = None if known is None else torch.from_numpy(known).to(device)
    alpha = None if opacity is None else torch.tensor(opacity, dtype=torch.float32)[None, None]
    return Taken(torch.from_numpy(x).to(device), where, units, image, alpha, was_pillow)


def take_counts(
    values: NDArray[Any], kept: NDArray[np.bool_] | None, batch_axes: int
) -> tuple[Tensor, Tensor | None]:
    """A copy (B, 1, *space) as floats in the caller's units, and where it is known."""
    shape = (-1, 1, *values.shape[batch_axes:])
    y = values.astype(np.float64 if values.dtype.str[1:] == "f8" else np.float32, order="C")
    if (known := finite_and_kept(y, kept)) is None:
        return torch.from_numpy(y).view(shape), None
    y[~known] = y.min(where=known, initial=np.inf) if known.any() else 0
    return torch.from_numpy(y).view(shape), torch.tensor(known).reshape(shape)


def _working_type(dtype: np.dtype[Any]) -> type:
    """Float32 holds 8 and 16 bits exactly, and is quicker."""
    return np.float32 if dtype.kind in "iu" and dtype.itemsize <= 2 else np.float64


def _as_values(image: Any) -> NDArray[Any]:
    """A view (B, C, H, W). A signal is one row."""
    if isinstance(image, Tensor):
        check_batch(image, "the image")
        return image.detach().cpu().numpy()
    array = np.asarray(image)
    if array.dtype.kind not in "iuf":
        raise InputError(f"the image has dtype {array.dtype}; give integers or floats")
    return _as_batch(array)


def _as_batch(array: NDArray[Any]) -> NDArray[Any]:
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
