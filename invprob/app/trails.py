"""The trail of a small light, which is a picture of the kernel, from a click on it."""

import numpy as np
from scipy import ndimage

from invprob.io.colour import light_of
from invprob.io.picture import Array, Picture
from invprob.sensor.light import SRGB
from invprob.support.errors import InputError
from invprob.support.statistics import robust_sigma

# The half-sides of the windows that are tried, until one holds the whole trail.
_REACHES = (16, 32, 64, 128)
# Shares of the trail's height above its surroundings. Lower ones keep more of its faint parts, but
# may join it to something else.
_CUTS = (0.04, 0.1, 0.2, 0.35, 0.5)
# How many deviations of its surroundings a trail must stand above them.
_LEAST_CONTRAST = 5
# The most pixels that a trail may be across, and the largest share of it that may be clipped.
_THICKEST, _MOST_CLIPPED = 9, 0.3
_NEIGHBOURS = np.ones((3, 3), bool)


def kernel_at(picture: Picture, x: int, y: int, slack: int) -> Array:
    """The bright shape that lies within `slack` pixels of (x, y), about its centre of mass."""
    height, width = picture.sides
    if not (0 <= x < width and 0 <= y < height):
        raise InputError("That point is outside the picture. Click on the trail of a small light.")
    for cut in _CUTS:
        for reach in _REACHES:
            top, left = max(y - reach, 0), max(x - reach, 0)
            window = picture.planes()[0, top : y + reach + 1, left : x + reach + 1] / picture.white
            window = window if light_of(picture) == "stored" else SRGB.to_linear(window)
            trail = _trail(np.nan_to_num(window.mean(-1)), (y - top, x - left), slack, cut)
            if trail is not None:
                _check_thin(trail, window.max(-1) >= 0.98)
                return _centred(trail)
    raise InputError(
        "No trail stands alone there. Click on that of one small light, on a plain, darker ground."
    )


def _trail(light: Array, click: tuple[int, int], slack: int, cut: float) -> Array | None:
    """None unless it ends within the window, and stands out from what is around it."""
    rows, columns = np.indices(light.shape)
    is_near = np.hypot(rows - click[0], columns - click[1]) <= slack
    peak = np.unravel_index(np.where(is_near, light, -np.inf).argmax(), light.shape)
    ground = np.median(light)
    # Below three deviations of the ground, the trail would join its noise.
    level = ground + max(
        cut * (light[peak] - ground), 3 * float(robust_sigma((light - ground).ravel()))
    )
    labels, _ = ndimage.label(light > level, _NEIGHBOURS)
    inside = labels == labels[peak]
    if light[peak] <= level or inside.sum() > inside[1:-1, 1:-1].sum():
        return None
    rim = ndimage.binary_dilation(inside, _NEIGHBOURS)
    around = light[ndimage.binary_dilation(rim, _NEIGHBOURS, iterations=3) & ~rim]
    ground = np.median(around)
    if light[peak] - ground <= _LEAST_CONTRAST * around.std():
        return None
    return np.asarray((light - ground).clip(0) * rim)


def _check_thin(trail: Array, is_clipped: Array) -> None:
    """A lamp's own shape, or the glare around a clipped light, is no picture of the shake."""
    core = trail > trail.max() / 2
    thickness = 2 * ndimage.distance_transform_edt(core).max()
    if thickness > _THICKEST or is_clipped[core].mean() > _MOST_CLIPPED:
        raise InputError("That light is too large or burnt out. Click on a fainter, smaller one.")


def _centred(trail: Array) -> Array:
    """Padded so that the kernel does not shift the picture."""
    trail = trail[ndimage.find_objects((trail > 0).astype(np.uint8))[0]]
    centre = np.rint(ndimage.center_of_mass(trail)).astype(int)
    excess = np.array(trail.shape) - 1 - 2 * centre
    return np.asarray(np.pad(trail, [(max(n, 0), max(-n, 0)) for n in excess]) / trail.sum())
