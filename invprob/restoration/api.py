"""One call from an observed image to a restored one."""

import math
from numbers import Real
from typing import Unpack

import torch
from torch import Tensor

from invprob._errors import InputError
from invprob._tensors import Array, PerItem, check_batch, check_choice, check_finite
from invprob.operators import kernels
from invprob.operators.base import LinearOperator
from invprob.operators.measured import as_blurs
from invprob.priors.base import Prior
from invprob.restoration.arrays import Taken, Units, take
from invprob.restoration.batches import Options, Restoration, Settings, find_kernels, restore_batch
from invprob.restoration.tasks.base import Task
from invprob.restoration.tasks.blind import BlindDeblurring
from invprob.restoration.tasks.convolved import kernel_for
from invprob.restoration.tasks.deblurring import Deblurring
from invprob.restoration.tasks.denoising import Denoising
from invprob.restoration.tasks.general import General, checking_adjoints
from invprob.restoration.tasks.inpainting import Inpainting
from invprob.restoration.tasks.upscaling import Resampling, Upscaling

__all__ = ["Restoration", "deblur", "denoise", "estimate_kernel", "inpaint", "restore", "upscale"]


def deblur(
    image: Array,
    kernel: Array | None = None,
    noise: PerItem | None = None,
    prior: str | Prior = "tv",
    fidelity: str = "bp",
    beta: PerItem | None = None,
    boundary: str = "valid",
    *,
    mask: Array | None = None,
    light: str | float = "auto",
    kernel_size: int | None = None,
    **options: Unpack[Options],
) -> Restoration:
    """Undo a blur, by minimising fidelity(x) + β·prior(x). The data decide what is left out.

    Args:
        image: A tensor (B, C, H, W); an array (N,), (H, W) or (H, W, C) in any units; or a Pillow
            image. Values that are NaN or masked are left out of the fit, and come back filled.
        kernel: The blur, which is first scaled to sum to 1. It may be (C, h, w), for one a channel,
            or (B, C or 1, h, w). Without one it is estimated, and a sharp picture is left as it is.
            A measured one may lie on a background, or be in FFT order.
        noise: The noise's deviation, as a share of white.
        prior: "tv", "learned", "bm3d", "bm3d-fast", "tikhonov", or any denoiser prior(z, sigma).
        fidelity: "bp" for back-projection, or "ls" for least squares.
        beta: The prior's weight.
        boundary: What lies beyond the frame; see `Blur`. "valid" assumes nothing.
        mask: True where a pixel is known. The others are left out of the fit.
        light: How the values relate to the light that was blurred: "stored" (in proportion),
            "srgb", or a gamma. "auto" tries the first two and leans to "stored"; "camera" leans to
            "srgb".
        kernel_size: An upper bound on the side of an estimated kernel.
        **options: `eps`, the loading of BP's inverse; `iterations`; `peak`, the value of white;
            `tile`, the largest side of a tile, or 0 for none; the `device` to compute on; and
            `progress(done, total)`.

    Returns:
        A `Restoration`, whose `x` is of the image's kind.
    """
    taken = take(image, options.get("peak"), mask)
    task: Task
    if kernel is None:
        task = BlindDeblurring(kernel_size, boundary)
    elif kernel_size is not None:
        raise InputError("kernel_size bounds an estimated kernel; leave out one of the two")
    else:
        blur, notes = as_blurs(kernel_for(taken.y, kernel))
        task = Deblurring(blur, boundary)
        task.notes = notes
    return restore_batch(task, taken, Settings(prior, fidelity, noise, beta, light), options)


def estimate_kernel(image: Array, size: int | None = None) -> Tensor:
    """The blur of a shaken or defocused photograph, as `deblur` takes it.

    Args:
        image: As for `deblur`.
        size: An upper bound on the kernel's side.

    Returns:
        A float64 kernel that sums to 1: 2-D, or (B, 1, h, w) for a batch of several. For a picture
        that is sharp, or that tells too little, it is a single 1.
    """
    return find_kernels(BlindDeblurring(size), take(image))


def upscale(
    image: Array,
    scale: float,
    kernel: Array | None = None,
    noise: PerItem | None = None,
    prior: str | Prior = "bm3d",
    fidelity: str = "bp",
    beta: PerItem | None = None,
    boundary: str = "valid",
    *,
    align: str = "centre",
    **options: Unpack[Options],
) -> Restoration:
    """Enlarge to round(scale × side) pixels a side. The other arguments are `deblur`'s.

    Args:
        scale: Any factor above 1.
        kernel: The blur before the reduction, for a whole `scale` only. The default is the
            antialiased bicubic with which Pillow and MATLAB reduce.
        align: Each given pixel lies at the "centre" of its block, or on its first "corner".
    """
    if not isinstance(scale, Real) or not 1 < scale < math.inf:
        raise InputError(f"scale must be a number above 1, not {scale!r}")
    task: Task
    if scale == int(scale):
        weights = kernels.bicubic(int(scale)) if kernel is None else kernel
        task = Upscaling(weights, int(scale), boundary, align)
    elif kernel is None:
        check_choice(boundary, "with a scale that is not whole, boundary", ("valid",))
        task = Resampling(float(scale), align)
    else:
        raise InputError(f"a kernel needs a scale that is a whole number, not {scale}")
    taken = take(image, options.get("peak"))
    return restore_batch(task, taken, Settings(prior, fidelity, noise, beta), options)


def inpaint(
    image: Array,
    mask: Array,
    noise: PerItem | None = None,
    prior: str | Prior = "bm3d",
    fidelity: str = "bp",
    beta: PerItem | None = None,
    **options: Unpack[Options],
) -> Restoration:
    """Fill in the pixels where `mask` is false, whatever they hold. The rest is as in `deblur`.

    Known pixels come back unchanged unless the image is noisy.
    """
    taken = take(image, options.get("peak"), mask)
    return restore_batch(Inpainting(), taken, Settings(prior, fidelity, noise, beta), options)


def denoise(
    image: Array,
    noise: PerItem | None = None,
    prior: str | Prior = "learned",
    **options: Unpack[Options],
) -> Restoration:
    """Remove noise of deviation `noise`, by default estimated. The rest is as in `deblur`."""
    taken = take(image, options.get("peak"))
    return restore_batch(Denoising(), taken, Settings(prior, "bp", noise, None), options)


def restore(
    y: Tensor,
    A: LinearOperator,
    noise: PerItem | None = None,
    prior: str | Prior = "tv",
    fidelity: str = "bp",
    beta: PerItem | None = None,
    **options: Unpack[Options],
) -> Restoration:
    """Recover x from the tensor y = Ax + e for any operator. The rest is as in `deblur`.

    An `adjoint` of your own is tested once, with a warning if it is wrong.
    """
    if not isinstance(A, LinearOperator):
        raise InputError(f"A must be a LinearOperator, not {type(A).__name__}")
    check_batch(y, "y", A.out_shape, complex_ok=True)
    check_finite(y, "y")
    units = Units(0.0, options.get("peak") or 1.0)
    taken = Taken(y.detach() / units.peak, None, units)
    with checking_adjoints(A), torch.no_grad():
        return restore_batch(General(A), taken, Settings(prior, fidelity, noise, beta), options)
