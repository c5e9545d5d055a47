"""An image file's contents, and the limits on its size."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invprob._errors import InputError
from invprob._memory import MAX_PIXELS, available_bytes

# The file's own values, the solver's input and output, and the result.
_BYTES_PER_VALUE = 14


@dataclass(frozen=True)
class Picture:
    """`pixels` is (pages, H, W, C) in the file's own units; `alpha` is (pages, H, W, 1)."""

    pixels: NDArray[Any]
    alpha: NDArray[Any] | None = None
    profile: bytes | None = None
    dpi: tuple[float, ...] | None = None
    # What only some formats have: "exif", "imagej", "fits" and "shape".
    extras: dict[str, Any] = field(default_factory=dict)

    def samples(self) -> NDArray[Any]:
        return self.pixels if self.alpha is None else np.concatenate([self.pixels, self.alpha], -1)


def split_alpha(samples: NDArray[Any], has_alpha: bool) -> tuple[NDArray[Any], NDArray[Any] | None]:
    return (samples[..., :-1], samples[..., -1:]) if has_alpha else (samples, None)


def check_size(shape: tuple[int, ...], largest_side: int | None) -> None:
    """Refuse (pages, H, W, C) from a header, before anything is decoded."""
    pages, height, width, _ = shape
    size = f"{width}×{height}" + (f" in {pages} pages" if pages > 1 else "")
    if 0 in shape:
        raise InputError("holds no pixels")
    if largest_side is not None and max(height, width) > largest_side:
        raise InputError(f"is {size}, and a kernel's side is limited to {largest_side}; crop it")
    if pages * height * width > MAX_PIXELS:
        raise InputError(f"is {size}, beyond the limit of {MAX_PIXELS:,} pixels; split it")
    if (needed := _BYTES_PER_VALUE * math.prod(shape)) > available_bytes():
        raise InputError(f"is {size} and needs {needed / 1e9:.1f} GB, more than is free; split it")
