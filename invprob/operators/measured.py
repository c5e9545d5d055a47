"""Point spread functions as people store them: on an offset, off centre, or in FFT order."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.operators.field import KernelField, with_kernels
from invprob.support.errors import InputError
from invprob.support.statistics import robust_sigma

# A pedestal that holds less than this share of the sum does no harm.
_HARMLESS = 0.02
# Smaller arrays have too few samples around the spot to show a pedestal or its noise.
_LEAST_SAMPLES = 25
_ENOUGH_SAMPLES = 2**18


def as_blur(psf: Tensor) -> tuple[Tensor, list[str]]:
    """The PSF without a pedestal and out of FFT order, and a sentence for each change."""
    values, notes = psf.numpy(), []
    level, noise = _floor_and_noise(values)
    height = values.max() - level
    is_spot = height > max(10 * noise, 0.1 * level) and np.mean(values > level + height / 2) < 0.15
    if is_spot and level > 3 * noise and level * values.size > _HARMLESS * values.sum():
        values = _above_noise(values - level, noise)
        share = f"{level / (level + height):.2%}"
        notes.append(f"the PSF lay on a background of {share} of its peak, which was subtracted")
    if _is_in_fft_order(values):
        values = np.fft.fftshift(values)
        notes.append("the PSF was in FFT order, with its peak in a corner, and was centred")
    return (torch.from_numpy(values) if notes else psf), notes


def as_blurs(kernels: Tensor) -> tuple[Tensor, tuple[str, ...]]:
    """`as_blur` for each plane of (…, h, w)."""
    if kernels.ndim < 2 or not kernels.numel():
        return kernels, ()
    planes, notes = zip(*map(as_blur, kernels.reshape(-1, *kernels.shape[-2:])), strict=True)
    return torch.stack(planes).view(kernels.shape), tuple(note for some in notes for note in some)


def as_field(field: KernelField, of_light: bool = False) -> tuple[KernelField, tuple[str, ...]]:
    """`as_blur` for each kernel. They are not centred, since a lens may shift its corners."""
    given = field.kernels.detach().cpu().double()
    kernels, notes = zip(*map(as_blur, given.flatten(0, 1)), strict=True)
    values = torch.stack(kernels).view(given.shape)
    if of_light and not (values.flatten(2).sum(2) > 0).all():
        raise InputError("a PSF of the field holds no light: its sum is not positive")
    # Every kernel may have the same story, with other numbers.
    told = tuple(max(notes, key=len))
    return with_kernels(field, values.clamp_min(0) if of_light else values), told


def as_light(psf: Tensor) -> tuple[Tensor, list[str]]:
    """`as_blur`, and then centred, with no negative value and a sum of 1."""
    if not psf.numel() or not psf.sum() > 0:
        raise InputError("the PSF holds no light: its sum is not positive")
    blur, notes = as_blur(psf)
    values = blur.numpy()
    if values.min() < 0:
        # Clipping alone would turn the noise around the spot into a pedestal.
        values = _above_noise(values, _floor_and_noise(values)[1])
        if blur.min() < -0.05 * blur.max():
            notes.append("the PSF had large negative values, which were set to zero")
    if not values.any():
        raise InputError("the PSF is all noise; give a picture of one bead or star")
    if any(shift := _offset_of_spot(values)):
        values = np.pad(values, [(max(-2 * s, 0), max(2 * s, 0)) for s in shift])
        notes.append(f"the PSF lay {tuple(shift)} samples off its centre, and was centred")
    return torch.from_numpy(values / values.sum()), notes


def respaced(psf: Tensor, ratios: Sequence[float]) -> Tensor:
    """The PSF on samples that are `ratios` times as far apart. Each keeps the light within it."""
    from scipy.interpolate import PchipInterpolator

    values = psf.numpy()
    for axis, ratio in enumerate(ratios):
        side = values.shape[axis]
        edges, half = np.arange(side + 1) - side // 2 - 0.5, math.ceil(side / 2 / ratio)
        wanted = ((np.arange(-half, half + 2) - 0.5) * ratio).clip(edges[0], edges[-1])
        so_far = np.insert(values.cumsum(axis), 0, 0, axis)
        with np.errstate(over="ignore"):
            values = np.diff(PchipInterpolator(edges, so_far, axis)(wanted), axis=axis).clip(0)
    return torch.from_numpy(values / values.sum())


def _floor_and_noise(values: NDArray[Any]) -> tuple[float, float]:
    """The level at which the darker half lies flat, or 0 if it does not; and the noise on it."""
    if values.size < _LEAST_SAMPLES:
        return 0.0, 0.0
    rows = np.moveaxis(values, int(np.argmax(values.shape)), -1).reshape(-1, max(values.shape))
    values = rows[:: values.size // _ENOUGH_SAMPLES + 1]
    noise = float(robust_sigma(np.diff(values, 2).ravel())) / math.sqrt(6)
    low, level = np.quantile(values, [0.05, 0.5])
    if level - low > 2.5 * noise + 0.1 * level:
        return 0.0, noise
    # The wings of the spot raise the median, and leave the darkest values alone.
    return float(min(level, low + 1.645 * noise)), noise


def _above_noise(values: NDArray[Any], noise: float) -> NDArray[Any]:
    """Zero wherever neither a value nor its neighbourhood stands out from the noise."""
    from scipy.ndimage import uniform_filter

    is_lit = uniform_filter(values, 3) > 4 * noise / math.sqrt(3**values.ndim)
    return np.where(is_lit | (values > 5 * noise), values.clip(0), 0)


def _profiles(values: NDArray[Any]) -> list[NDArray[Any]]:
    """For each axis, the largest value at each place along it."""
    return [values.max(_other_axes(values, axis)) for axis in range(values.ndim)]


def _other_axes(values: NDArray[Any], axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(values.ndim) if other != axis)


def _is_in_fft_order(values: NDArray[Any]) -> bool:
    """Whether a spot in the first corner goes on in the opposite ones, and the middle is dark."""

    def wraps(profile: NDArray[Any]) -> bool:
        beside, middle = sorted([profile[1], profile[-1]]), profile[len(profile) // 2]
        return bool(profile.argmax() in (0, len(profile) - 1) and beside[0] > 2 * max(middle, 0))

    profiles = [profile for profile in _profiles(values) if len(profile) > 3]
    in_corner = values.flat[0] > values.max() / 2
    return bool(profiles and in_corner) and all(map(wraps, profiles))


def _offset_of_spot(values: NDArray[Any]) -> list[int]:
    """Zero along an axis where the peak, or the middle of the light, is at the centre already."""
    offsets = []
    for axis, profile in enumerate(_profiles(values)):
        places = np.arange(len(profile)) - len(profile) // 2
        core = (profile - profile.max() / 2).clip(0)
        spot = places @ core / core.sum()
        light = values.sum(_other_axes(values, axis))
        # A widefield PSF has the same light in every plane, which tells nothing of its focus.
        is_balanced = light.min() < light.max() / 4 and abs(places @ light / light.sum()) < 0.75
        # A trail, such as a shake leaves, is centred by its two ends.
        ends = places[profile > profile.max() / 10][[0, -1]]
        is_balanced = is_balanced or abs(ends.mean()) < abs(spot) / 3
        is_centred = is_balanced or abs(spot) < 0.75 or places[profile.argmax()] == 0
        offsets.append(0 if is_centred else round(spot))
    return offsets
