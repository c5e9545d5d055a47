"""Between the arrays that callers hold and the tensors that solvers want."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob._errors import InputError
from invprob._tensors import check_batch, check_positive

_MOST_CHANNELS = 64


@dataclass(frozen=True)
class Units:
    """value = black + peak·x for the solver's x. `dtype` is None for a tensor."""

    black: float
    peak: float
    dtype: np.dtype[Any] | None = None
    has_channels: bool = True

    @property
    def rounding(self) -> float:
        """The deviation of the noise that storing whole numbers adds."""
        is_whole = self.dtype is not None and self.dtype.kind in "iu"
        return 12**-0.5 / self.peak if is_whole else 0.0

    def give_back(self, x: Tensor) -> Any:
        """`x` as the caller's kind of array. It is overwritten on the way."""
        if self.dtype is None:
            return x.mul_(self.peak).add_(self.black)
        channels = x[0].cpu().numpy()
        image = np.empty((*channels.shape[1:], len(channels)), self.dtype)
        for index, channel in enumerate(channels):
            values = channel.astype(np.float64) * self.peak + self.black
            is_whole = self.dtype.kind in "iu"
            limits = np.iinfo(self.dtype) if is_whole else np.finfo(self.dtype)
            values = np.rint(values, out=values) if is_whole else values
            image[..., index] = np.clip(values, limits.min, limits.max, out=values)
        return image if self.has_channels else image[..., 0]


def take(
    image: Any, peak: float | None = None, known: Tensor | None = None
) -> tuple[Tensor, Units]:
    """A (B, C, H, W) copy of nominal range [0, 1]. Only the `known` pixels are looked at."""
    is_tensor = isinstance(image, Tensor)
    if is_tensor:
        check_batch(image, "the image")
    array = image.detach().cpu().numpy() if is_tensor else _as_batch(np.asarray(image))
    if array.size == 0:
        raise InputError(f"the image is empty: its shape is {tuple(np.shape(image))}")
    if known is not None and known.shape != array.shape[2:]:
        sizes = ["×".join(map(str, shape)) for shape in (known.shape, array.shape[2:])]
        raise InputError(f"the mask is {sizes[0]} and the image {sizes[1]}; they must match")
    seen = array if known is None else array[..., known.numpy()]
    low, high = float(seen.min()), float(seen.max())
    if not np.isfinite([low, high]).all():
        count = np.count_nonzero(~np.isfinite(seen))
        raise InputError(f"the image has {count} NaN or infinite values; inpaint them first")
    # A pedestal far above the detail would use up float32's digits.
    black = low if low > 16 * (high - low) else 0.0
    white = (
        white_level(np.array([low, high], array.dtype))
        if peak is None
        else check_positive(peak, "peak")
    )
    x = np.empty(array.shape, array.dtype if is_tensor else np.float32)
    for plane in np.ndindex(array.shape[:2]):
        values = array[plane] if known is None else np.where(known.numpy(), array[plane], low)
        x[plane] = (values.astype(np.float64) - black) / white
    if is_tensor:
        return torch.from_numpy(x).to(image.device), Units(black, white)
    return torch.from_numpy(x), Units(black, white, array.dtype, np.ndim(image) == 3)


def _as_batch(array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind not in "iuf":
        raise InputError(f"the image has dtype {array.dtype}; give integers or floats")
    if array.ndim not in (2, 3):
        raise InputError(f"the image has shape {array.shape}; an array must be (H, W) or (H, W, C)")
    if array.ndim == 2:
        return array[None, None]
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
