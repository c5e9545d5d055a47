"""One call from photon counts to the object that gave them."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.operators.field import KernelField
from invprob.operators.framed import trimmed, trimmed_field
from invprob.operators.measured import as_field, as_light
from invprob.restoration.model import Degradation, Model, Restored
from invprob.restoration.options import options_for_items
from invprob.restoration.pipeline import run
from invprob.restoration.progress import Progress
from invprob.restoration.steps import observations
from invprob.restoration.tasks.deconvolving import Instrument, deconvolving
from invprob.support.arrays import plain_array
from invprob.support.checks import as_real, check_positive, sides
from invprob.support.devices import choose_device
from invprob.support.errors import InputError
from invprob.support.tensors import Array
from invprob.support.threads import fork_safe

# A last axis this short is taken for colours that were put last by mistake.
_MOST_COLOURS = 4


@dataclass(frozen=True)
class Deconvolution:
    """What `deconvolve` returns. For a batch, each number is an array of the batch's shape.

    Attributes:
        x: The restored data, as floats.
        gain: Photons for each unit of the data.
        offset: The value with no light; negative if a sky was subtracted. Unless `read_noise` is
            given, an even glow cannot be told from an offset, nor its noise from read noise.
        read_noise: Its standard deviation, in photons.
        beta: The weight of the prior.
        iterations: The most that any image took.
        kernel: The PSF as it was used; a list, if several were given.
        notes: What the caller should know, in plain sentences.
        field: The `KernelField`, if one was given; `kernel` is then the PSF at its centre.
    """

    x: Any
    gain: Any
    offset: Any
    read_noise: Any
    beta: Any
    iterations: int
    kernel: Any
    notes: tuple[str, ...] = ()
    field: KernelField | None = None


@fork_safe
def deconvolve(
    data: Array,
    psf: Array | Sequence[Array] | KernelField,
    gain: float | None = None,
    read_noise: float | None = None,
    background: float | None = None,
    mask: Array | None = None,
    beta: float | None = None,
    *,
    strength: float = 1.0,
    iterations: int | None = None,
    tile: int | None = None,
    device: str | torch.device | None = None,
    progress: Progress | None = None,
) -> Deconvolution:
    """Undo a known blur in photon counts, such as a microscope's stack or a picture of the sky.

    With the `Poisson` data term f and the Laplacian Δ, it minimises over x ≥ 0::

        f(x) + β‖Δv‖²

    v is √x where x is faint, and grows more slowly where it is bright, so that a star can be sharp
    beside a smooth sky. What lies beyond the frame is solved for too. Unless it is given, β is the
    one that best predicts photons that were held back from the fit.

    Args:
        data: An array or tensor in any units. Its last axes are those of the PSF, and any before
            them are a batch. Values that are NaN, masked, clipped or hot are left out of the fit.
        psf: The point spread function (PSF): 1-, 2- or 3-D, at the data's spacing. It may lie on an
            offset, off centre or in FFT order. A list holds one for each channel, which is the last
            axis of the batch. A `KernelField` is a PSF that varies across the frame.
            `estimate_psf` measures one from the data.
        gain: Photons (electrons) for each unit of the data. By default it is measured.
        read_noise: Its standard deviation in photons (electrons). By default it is measured.
        background: A level to remove, in the data's units, such as the camera's offset. By default
            an even level under the object is found, and stays in the result.
        mask: True where a value is known. It broadcasts against `data`.
        beta: The prior's weight, from about 1e-5 for sharp and bright to 10 for faint and diffuse.
        strength: A factor on the automatic `beta`. Above 1 is smoother.
        iterations: The steps of the L-BFGS solver. By default 20 to 150, the more the lower β is.
        tile: The largest side of the blocks in which large data are restored, or 0 for no blocks.
        device: Where to compute. By default, where `data` is.
        progress: Called as `progress(done, total)`.

    Returns:
        A `Deconvolution`, whose `x` has the shape and units of `data`. It is nowhere negative, and
        once blurred it has the flux of `data` less `background`.

    Example:
        >>> import invprob as ip, numpy as np
        >>> psf = ip.kernels.gaussian(1.5, size=15)
        >>> star = np.random.default_rng(0).poisson(20_000 * np.pad(psf, 8) + 10)
        >>> bool(ip.deconvolve(star, psf).x.max() > 2 * star.max())
        True

    References:
        Bertero, Boccacci, Desiderà and Vicidomini, "Image Deblurring with Poisson Data: from Cells
        to Galaxies", Inverse Problems 25, 2009.
    """
    values, field = _as_values(data), None
    if isinstance(psf, KernelField):
        field, told = as_field(psf, of_light=True)
        psfs, notes = [field.centre], list(told)
    else:
        psfs, notes = _as_psfs(psf)
    batch = _batch_shape(values.shape, psfs)
    psfs = [trimmed(one, values.shape[len(batch) :]) for one in psfs]
    field = field and trimmed_field(field, values.shape[len(batch) :])
    instrument = Instrument(
        None if gain is None else check_positive(gain, "gain"),
        _checked_level(read_noise, "read_noise", 0.0),
        _checked_level(background, "background", -math.inf),
    )
    is_tensor = isinstance(data, Tensor)
    home = data.device if isinstance(data, Tensor) else torch.device("cpu")
    y, known = as_counts(values, _kept(data, values.shape, mask), len(batch))
    fixed = {"beta": beta, "iterations": iterations, "tile": tile, "strength": strength}
    options = options_for_items(
        len(y), "tv", progress, **fixed, device=home if device is None else choose_device(device)
    )
    kernels = [field.kernels.mean((0, 1))] if field else psfs
    models = [Model(Degradation(kernel, field, boundary="framed")) for kernel in kernels]
    items = observations(y, known, models * (len(y) // len(models)), options)
    results = run(deconvolving(instrument), items)
    if not any(result.settings.iterations for result in results):
        raise InputError("the data are all NaN, infinite or masked")
    gains, offsets, read_noises, betas = (
        np.reshape(column, batch) if len(column) > 1 else column[0]
        for column in zip(*map(_numbers, results), strict=True)
    )
    x = y.view(values.shape)
    for own, result in zip(y.split(1), results, strict=True):
        own.copy_(result.x)
    return Deconvolution(
        *(x.to(home) if is_tensor else x.numpy(), gains, offsets, read_noises, betas),
        iterations=max(result.settings.iterations for result in results),
        kernel=psfs[0] if len(psfs) == 1 else psfs,
        notes=tuple(dict.fromkeys([*notes, *(note for r in results for note in r.model.notes)])),
        field=field,
    )


def _numbers(result: Restored) -> tuple[float, float, float, float]:
    """The gain, the offset, the read noise and β."""
    for counts in result.model.sensor.noise.counts:
        return counts.gain, counts.offset, counts.read_noise, result.settings.beta
    return 1.0, 0.0, 0.0, 0.0


def as_counts(
    values: NDArray[Any], kept: NDArray[np.bool_] | None, batch_axes: int
) -> tuple[Tensor, Tensor | None]:
    """A copy (B, 1, *space) as floats in the caller's units, and where it is known."""
    shape = (-1, 1, *values.shape[batch_axes:])
    y = values.astype(np.float64 if values.dtype.str[1:] == "f8" else np.float32, order="C")
    if not np.isfinite([y.min(), y.max()]).all():
        kept = np.isfinite(y) if kept is None else kept & np.isfinite(y)
    if kept is None:
        return torch.from_numpy(y).view(shape), None
    y[~kept] = y.min(where=kept, initial=np.inf) if kept.any() else 0
    return torch.from_numpy(y).view(shape), torch.tensor(kept).reshape(shape)


def _as_values(data: Any) -> NDArray[Any]:
    """The data, not copied where that can be avoided."""
    if isinstance(data, Tensor):
        data = (data.float() if data.dtype == torch.bfloat16 else data).detach().cpu().numpy()
    values = plain_array(np.ma.getdata(data) if np.ma.is_masked(data) else data, "the data")
    if values.dtype.kind not in "iuf":
        raise InputError(f"the data have dtype {values.dtype}; give counts, as integers or floats")
    if not values.size:
        raise InputError(f"the data are empty: their shape is {values.shape}")
    return values


def _as_psfs(psf: Any) -> tuple[list[Tensor], list[str]]:
    is_several = isinstance(psf, list | tuple) and all(getattr(p, "ndim", 0) for p in psf)
    given = [as_real(one, "the PSF") for one in (psf if is_several else [psf])]
    if len(given) == 1 and given[0].ndim > 3:
        # (1, 1, H, W) is how the operators hold one plane; (C, Z, H, W) is a stack a channel.
        while given[0].ndim > 2 and len(given[0]) == 1:
            given = [given[0][0]]
        given = list(given[0]) if given[0].ndim == 4 else given
    if len({one.ndim for one in given}) != 1 or not 1 <= given[0].ndim <= 3:
        shapes = ", ".join(str(tuple(one.shape)) for one in given)
        raise InputError(f"the PSF must have 1, 2 or 3 axes, the same for all; found {shapes}")
    tidied = [as_light(one) for one in given]
    return [one for one, _ in tidied], [note for _, notes in tidied for note in notes]


def _batch_shape(shape: tuple[int, ...], psfs: list[Tensor]) -> tuple[int, ...]:
    dims = psfs[0].ndim
    if len(shape) < dims:
        raise InputError(
            f"the PSF has {dims} axes and the data {len(shape)}; give the PSF's plane of focus"
        )
    if len(shape) > max(dims, 2) and shape[-1] <= _MOST_COLOURS < psfs[0].shape[-1]:
        raise InputError(f"the data have shape {shape}; put the channels first, as (C, H, W)")
    batch = shape[: len(shape) - dims]
    if len(psfs) > 1 and batch[-1:] != (len(psfs),):
        raise InputError(
            f"there are {len(psfs)} PSFs, and the data have shape {shape}; the axis before their "
            f"last {dims} must have one channel for each"
        )
    return batch


def _kept(data: Any, shape: tuple[int, ...], mask: Array | None) -> NDArray[np.bool_] | None:
    """False where `mask` is, or where a masked array hides a value."""
    shown = ~np.ma.getmaskarray(data) if np.ma.is_masked(data) else None
    if mask is None:
        return shown
    kept = (mask.cpu().numpy() if isinstance(mask, Tensor) else plain_array(mask, "the mask")) != 0
    if kept.mean() < 0.5:
        warnings.warn(
            f"the mask keeps only {kept.mean():.1%} of the values; "
            "it is true where a value is known, so invert it if it marks the bad ones",
            stacklevel=4,
        )
    try:
        kept = np.broadcast_to(kept, shape)
    except ValueError:
        raise InputError(
            f"the mask is {sides(kept.shape)} and the data {sides(shape)}; they must match"
        ) from None
    return np.asarray(kept if shown is None else kept & shown)


def _checked_level(value: Any, name: str, least: float) -> float | None:
    if value is not None and not (isinstance(value, Real) and least <= float(value) < math.inf):
        kind = "a finite number" if least < 0 else "a number from 0 up"
        raise InputError(f"{name} must be {kind}, not {value!r}")
    return None if value is None else float(value)
