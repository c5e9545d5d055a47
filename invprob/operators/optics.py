"""The point spread function of a microscope, from its optics."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.support.checks import check_count, check_positive, sides
from invprob.support.errors import InputError

# The default extent: in depth, so many axial minima each way; across, so many times λ/NA.
_AXIAL_MINIMA, _RADIUS_IN_FOCUS, _RADIUS_OF_STACK = 8, 12, 20
# … and at most so many samples each way, for a plane and for a stack.
_LARGEST_HALVES = {2: (512, 512), 3: (100, 128, 128)}
_MOST_SAMPLES = 2**27
# The radial profile is computed at this many points per λ/NA, and interpolated.
_PROFILE_DENSITY = 64


def widefield(
    *,
    na: float,
    wavelength: float,
    index: float = 1.0,
    spacing: float | Sequence[float] | Mapping[str, float],
    shape: Sequence[int] | None = None,
) -> Tensor:
    """The point spread function (PSF) of a widefield fluorescence microscope with no aberration.

    By scalar diffraction, with k = 2π/λ, the light at the radius r and the depth z is::

        h(r, z) = |∫₀¹ J₀(k·NA·rρ) exp(ikz·√(n² − NA²ρ²)) ρ dρ|²

    In focus this is the Airy pattern. Pixels wider than λ/2NA are averaged over their area.

    Args:
        na: The objective's numerical aperture.
        wavelength: The emitted light's wavelength λ in vacuum, in the unit of `spacing`. If that
            unit is micrometres, it may also be in nanometres.
        index: The refractive index n of the immersion medium, and of the sample.
        spacing: The distance between samples: (z, y, x) for a stack; (y, x) or one number for the
            focal plane alone; or the `spacing` of a picture from `read`.
        shape: The PSF's sides. By default they hold its core and the nearer part of its cones.

    Returns:
        A float64 tensor that sums to 1, in focus at index size // 2.

    References:
        Hanser, Gustafsson, Agard and Sedat, "Phase-Retrieved Pupil Functions in Wide-Field
        Fluorescence Microscopy", Journal of Microscopy 216, 2004.
    """
    na, index = check_positive(na, "na"), check_positive(index, "index")
    wavelength, steps = check_positive(wavelength, "wavelength"), _steps(spacing)
    if na >= index:
        raise InputError(
            f"na {na:g} must be below the immersion medium's index, {index:g}; "
            "give index 1.33 for water or 1.515 for oil"
        )
    if wavelength >= 100 and steps[-1] < 10:
        wavelength /= 1000
    if not 1e-3 < steps[-1] * na / wavelength < 20:
        raise InputError(
            f"a pixel of {steps[-1]:g} does not suit a wavelength of {wavelength:g}; "
            "give both in micrometres"
        )
    shape = _default_shape(na, wavelength, index, steps) if shape is None else shape
    if not isinstance(shape, Sequence) or len(shape) != len(steps):
        raise InputError(f"shape must have {len(steps)} sides, as the spacing has; not {shape!r}")
    if math.prod(check_count(side, "each side of shape") for side in shape) > _MOST_SAMPLES:
        raise InputError(f"a PSF of {sides(shape)} is too large; check the spacing and its unit")
    axes = [(np.arange(side) - side // 2) * step for side, step in zip(shape, steps, strict=True)]
    down, across = (_within_pixels(axes[dim], steps[dim], wavelength / na / 2) for dim in (-2, -1))
    radii = np.hypot(down[:, None, :, None], across[None, :, None, :])
    fine = np.arange(0, radii.max() + wavelength / na, wavelength / na / _PROFILE_DENSITY)
    depths = axes[0] if len(axes) == 3 else np.zeros(1)
    profiles = _intensity(depths / wavelength, fine / wavelength, na, index)
    psf = np.reshape([np.interp(radii, fine, row).mean((2, 3)) for row in profiles], shape)
    return torch.from_numpy(psf / psf.sum())


def _steps(spacing: Any) -> list[float]:
    if isinstance(spacing, Mapping):
        if not {"Y", "X"} <= spacing.keys():
            raise InputError("the picture's file gives no spacing; give it as (z, y, x)")
        spacing = [spacing[axis] for axis in "ZYX" if axis in spacing]
    steps = [spacing] * 2 if isinstance(spacing, Real) else np.ravel(spacing).tolist()
    if len(steps) not in (2, 3):
        raise InputError(f"spacing must be (z, y, x), (y, x) or one number, not {spacing!r}")
    return [check_positive(step, "each spacing") for step in steps]


def _default_shape(na: float, wavelength: float, index: float, steps: list[float]) -> list[int]:
    reach = [_RADIUS_IN_FOCUS * wavelength / na] * 2
    if len(steps) == 3:
        first_minimum = wavelength / (index - math.sqrt(index**2 - na**2))
        reach = [_AXIAL_MINIMA * first_minimum, *[_RADIUS_OF_STACK * wavelength / na] * 2]
    halves = (math.ceil(far / step) for far, step in zip(reach, steps, strict=True))
    limits = _LARGEST_HALVES[len(steps)]
    return [2 * min(half, limit) + 1 for half, limit in zip(halves, limits, strict=True)]


def _within_pixels(centres: NDArray[Any], step: float, finest: float) -> NDArray[Any]:
    """(pixels, points): places in each pixel, close enough together to miss no light."""
    count = math.ceil(step / finest)
    return np.asarray(centres[:, None] + step * ((np.arange(count) + 0.5) / count - 0.5))


def _intensity(depths: NDArray[Any], radii: NDArray[Any], na: float, index: float) -> NDArray[Any]:
    """h at (depths, radii), both in wavelengths, by Gauss–Legendre quadrature over the pupil."""
    from scipy.special import j0, roots_legendre

    turns = na * radii.max() + index * np.abs(depths).max()
    nodes, weights = roots_legendre(32 + math.ceil(4 * turns))
    rho = (nodes + 1) / 2
    defocus = np.exp(2j * np.pi * np.outer(depths, np.sqrt(index**2 - (na * rho) ** 2)))
    field = (defocus * weights * rho) @ j0(2 * np.pi * na * np.outer(rho, radii))
    return np.asarray(np.abs(field) ** 2)
