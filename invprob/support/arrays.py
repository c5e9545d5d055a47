"""What Pillow images and masked arrays mean, which `np.asarray` would lose."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invprob.support.errors import InputError

# Pillow holds these modes as they are. Every other one is first turned into grey or RGB.
_PLAIN_MODES = ("L", "RGB", "F", "I", "I;16", "I;16L", "I;16B", "I;16N")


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
