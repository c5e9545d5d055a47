"""What Pillow images and masked arrays mean, which `np.asarray` would lose."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invprob.support.errors import InputError

# Pillow holds these modes as they are. Every other one is first turned into grey or RGB.
_PLAIN_MODES = ("L", "RGB", "F", "I", "I;16", "I;16L", "I;16B", "I;16N")


class Planes(NamedTuple):
    """Pictures (N, H, W, C), and any opacity (N, H, W) from 0 to 1, which does not dim them.

    Restored planes have a `Restoration` each in `facts`.
    """

    values: NDArray[Any]
    alpha: NDArray[Any] | None = None
    facts: Sequence[Any] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape


def is_pillow(image: object) -> bool:
    pillow = sys.modules.get("PIL.Image")
    return pillow is not None and isinstance(image, pillow.Image)


def pillow_samples(image: Any) -> tuple[NDArray[Any], NDArray[Any] | None]:
    """The grey or RGB values of a Pillow image in any mode, and its alpha if it has one."""
    has_alpha = image.mode not in _PLAIN_MODES and image.has_transparency_data
    if image.mode not in _PLAIN_MODES:
        colours = "L" if image.mode in ("1", "LA", "La") else "RGB"
        image = image.convert(colours + "A" * has_alpha)
    samples = np.asarray(image)
    if not has_alpha:
        return samples, None
    return samples[..., 0] if image.mode == "LA" else samples[..., :3], samples[..., -1]


def plain_array(array: Any, name: str) -> NDArray[Any]:
    """A kernel, mask or matrix. A Pillow image gives its brightness."""
    if is_pillow(array):
        samples, alpha = pillow_samples(array)
        levels = samples.mean(-1) if samples.ndim == 3 else samples
        # A shape drawn on a transparent canvas may be all of one colour.
        return alpha if alpha is not None and np.ptp(levels) == 0 else levels
    if np.ma.is_masked(array):
        raise InputError(f"{name} has masked entries; give them values with its `filled` method")
    return np.asarray(array)


def white_parts(
    mask: NDArray[Any], meaning: str = "known", ripple: float = 0.0
) -> NDArray[np.bool_]:
    """Where a mask is fully white, so that whatever a soft brush touched is filled in.

    `ripple` is how far below white, as a share of it, compression may have left the white parts.
    """
    if mask.dtype == bool and mask.any():
        return mask
    if not np.isfinite(mask).all() or not (top := float(mask.max(initial=0))) > 0:
        raise InputError(f"has no white; a mask is white, or true, where a pixel is {meaning}")
    is_grey = (mask > top / 4) & (mask < 0.75 * top)
    if is_grey.mean() > 0.1 and np.mean((mask == top) | (mask == 0)) < 0.5:
        raise InputError(f"is largely grey; a mask is white where {meaning} and black elsewhere")
    # A scanned mask's white is not even.
    white = np.median(light := mask[mask > top / 2].astype(np.float32))
    spread = 6 * np.median(np.abs(light - white)) + (ripple + 1e-4) * white
    return np.asarray(mask >= max(white - spread, top / 2))
