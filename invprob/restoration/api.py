"""One call from an observed image to a restored one."""

import math
from numbers import Real
from typing import Unpack

import torch
from torch import Tensor

from invprob.operators import kernels
from invprob.operators.base import LinearOperator
from invprob.operators.field import KernelField
from invprob.operators.measured import as_blurs, as_field
from invprob.priors.base import Prior
from invprob.restoration.batches import Options, Restoration, Settings, find_kernels, restore_batch
from invprob.restoration.intake import Taken, Units, take
from invprob.restoration.methods import method_for, piloted_method_for
from invprob.restoration.region import LEAST_SIDE, Region
from invprob.restoration.tasks.base import Task
from invprob.restoration.tasks.blind import BlindDeblurring
from invprob.restoration.tasks.convolved import kernel_for
from invprob.restoration.tasks.deblurring import Deblurring
from invprob.restoration.tasks.denoising import Denoising
from invprob.restoration.tasks.general import General, checking_adjoints, task_for
from invprob.restoration.tasks.inpainting import Inpainting
from invprob.restoration.tasks.upscaling import Resampling, Upscaling
from invprob.restoration.tasks.varying import FieldDeblurring
from invprob.support.checks import check_batch, check_choice, check_finite
from invprob.support.errors import InputError
from invprob.support.per_item import PerItem
from invprob.support.tensors import Array

__all__ = ["Restoration", "deblur", "denoise", "estimate_kernel", "inpaint", "restore", "upscale"]

# The network has nothing to see in a narrower image.
_LEAST_SIDE_FOR_THE_NETWORK = 16
# With a larger share missing, `inpaint` estimates the whole picture, and so removes its noise.
_MOST_MISSING_TO_MEND = 0.25


def deblur(
    image: Array,
    kernel: Array | KernelField | None = None,
    noise: PerItem | None = None,
    prior: str | Prior | None = None,
    fidelity: str = "bp",
    beta: PerItem | None = None,
    boundary: str = "valid",
    *,
    mask: Array | None = None,
    light: str | float = "auto",
    kernel_size: int | None = None,
    kernel_error: float = 0.0,
    force: bool = False,
    region: Array | None = None,
    **options: Unpack[Options],
) -> Restoration:
    """Undo camera shake, defocus or any other blur. Whatever is left out is chosen from the data.

    For the blurred image y = Ax + e, it minimises over x::

        ½ (y − Ax)ᵀ (AAᵀ + εΣ)⁻¹ (y − Ax) + β·prior(x)

    where Σ is the covariance of the noise, up to its level. That is the back-projection (BP)
    fidelity. Least squares has Σ⁻¹ in place of the inverse.

    Args:
        image: A tensor (B, C, H, W); an array (N,), (H, W) or (H, W, C) in any units; or a Pillow
            image. Values that are NaN or masked are left out of the fit, and come back filled.
        kernel: The blur, which is first scaled to sum to 1. It may be (C, h, w), for one a channel,
            or (B, C or 1, h, w). Without one it is estimated, and a sharp picture is left as it is.
            A measured one may lie on a background, or be in FFT order. A `KernelField` is a blur
            that varies across the frame.
        noise: The noise's deviation, as a share of white.
        prior: "learned", "tv", "bm3d", "bm3d-fast", "tikhonov", or any denoiser `prior(z, sigma)`.
            The default is "learned". It is "tv" if you give `beta` or `eps`, and for an image
            under 16 pixels high or wide, such as a signal.
        fidelity: "bp" for back-projection, or "ls" for least squares.
        beta: The prior's weight, for values from 0 to 1.
        boundary: What lies beyond the frame; see `Blur`. "valid" assumes nothing.
        mask: True where a pixel is known. The others are left out of the fit.
        light: How the values relate to the light that was blurred: "stored" (in proportion),
            "srgb", or a gamma. "auto" tries the first two and leans to "stored"; "camera" leans to
            "srgb".
        kernel_size: An upper bound on the side of an estimated kernel.
        kernel_error: How wrong a given kernel may be, as a share of its norm: 0.1 or 0.2 suits one
            from `estimate_kernel`. The higher it is, the more gently the picture is restored.
        force: Use the best kernel that is found, even if the picture would be left as it is.
        region: Find and undo the blur only here, and leave every other pixel as it is: a mask that
            is true inside, or (top, left, height, width) in pixels.
        strength: A factor on the automatic `beta`. Above 1 is smoother, and below 1 is crisper
            and noisier.
        eps: The ε above. A larger one trusts less the frequencies that the blur has weakened.
        iterations: How many times the prior is applied.
        peak: The value of white.
        tile: The largest side of the pieces in which a large image is restored, or 0 for none.
        device: The device to compute on. The result is on the image's.
        progress: Called as `progress(done, total)`. An exception from it ends the call.

    Returns:
        A `Restoration`, whose `x` is of the image's kind.

    Example:
        >>> import invprob as ip, scipy.ndimage, skimage.data
        >>> kernel = ip.kernels.motion(9, angle=30)
        >>> blurred = scipy.ndimage.convolve(skimage.data.camera()[100:228, 200:328], kernel)
        >>> ip.deblur(blurred, kernel).x.shape  # or ip.deblur(blurred), to estimate the kernel
        (128, 128)

    References:
        Tirer and Giryes, "Back-Projection based Fidelity Term for Ill-Posed Linear Inverse
        Problems", IEEE Transactions on Image Processing 29 (2020).
    """
    taken = take(image, options.get("peak"), mask)
    if not (isinstance(kernel_error, Real) and 0 <= kernel_error <= 1):
        raise InputError(f"kernel_error must be a number from 0 to 1, not {kernel_error!r}")
    task: Task
    if kernel is None and kernel_error:
        raise InputError("kernel_error is for a kernel that you give; leave it out")
    if kernel is None:
        task = BlindDeblurring(kernel_size, boundary, force)
    elif kernel_size is not None:
        raise InputError("kernel_size bounds an estimated kernel; leave out one of the two")
    else:
        task = _with_given_blur(kernel, taken.y, boundary, kernel_error)
    side = max(LEAST_SIDE, 2 * (task.reach or 0))
    part = None if region is None else Region.of(region, taken.y.shape[2:], side)
    prior = _default_prior("tv", taken, beta, options) if prior is None else prior
    return restore_batch(task, taken, Settings(prior, fidelity, noise, beta, light, part), options)


def _with_given_blur(kernel: Array | KernelField, y: Tensor, boundary: str, error: float) -> Task:
    task: Task
    if isinstance(kernel, KernelField):
        field, notes = as_field(kernel)
        task = FieldDeblurring(field, boundary, error)
    else:
        blur, notes = as_blurs(kernel_for(y, kernel))
        task = Deblurring(blur, boundary, error)
    task.notes = notes
    return task


def estimate_kernel(image: Array, size: int | None = None) -> Tensor:
    """The blur of a shaken or defocused photograph, as `deblur` takes it.

    Args:
        image: As for `deblur`.
        size: An upper bound on the kernel's side.

    Returns:
        A float64 kernel that sums to 1. It is 2-D, or (B, 1, h, w) for a batch of several. For a
        picture that is sharp, or that tells too little, it is a single 1.

    Example:
        >>> import invprob as ip, scipy.ndimage, skimage.data
        >>> shaken = scipy.ndimage.uniform_filter(skimage.data.camera()[:384:2, ::2], (1, 7))
        >>> height, width = ip.estimate_kernel(shaken).shape
        >>> width > height
        True
    """
    return find_kernels(BlindDeblurring(size, may_vary=False), take(image))


def upscale(
    image: Array,
    scale: float,
    kernel: Array | None = None,
    noise: PerItem | None = None,
    prior: str | Prior | None = None,
    fidelity: str = "bp",
    beta: PerItem | None = None,
    boundary: str = "valid",
    *,
    align: str = "centre",
    **options: Unpack[Options],
) -> Restoration:
    """Enlarge an image to round(scale × side) pixels a side.

    It minimises the cost of `deblur`, with an A that blurs and then keeps fewer pixels.

    Args:
        image, noise, fidelity, beta, boundary: As for `deblur`.
        scale: Any factor above 1.
        kernel: The blur before the reduction, for a whole `scale` only. The default is the
            antialiased bicubic with which Pillow and MATLAB reduce.
        prior: As for `deblur`, with "bm3d" as the default where "learned" is not.
        align: Each given pixel lies at the "centre" of its block, or on its first "corner".
        strength, eps, iterations, peak, tile, device, progress: As for `deblur`.

    Returns:
        A `Restoration`, whose `x` is of the image's kind.

    Example:
        >>> import invprob as ip, skimage.data
        >>> ip.upscale(skimage.data.chelsea()[:60, :80], 1.5).x.shape
        (90, 120, 3)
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
    prior = _default_prior("bm3d", taken, beta, options) if prior is None else prior
    return restore_batch(task, taken, Settings(prior, fidelity, noise, beta), options)


def inpaint(
    image: Array,
    mask: Array,
    noise: PerItem | None = None,
    prior: str | Prior | None = None,
    fidelity: str = "bp",
    beta: PerItem | None = None,
    **options: Unpack[Options],
) -> Restoration:
    """Fill in missing pixels.

    The others come back unchanged, unless you give `noise` or over a quarter are missing. Then the
    whole picture is estimated, and its noise is removed.

    It minimises the cost of `deblur`, with A = I and an infinite variance for each missing pixel.

    Args:
        image, noise, fidelity, beta: As for `deblur`.
        mask: True where a pixel is known. The others are filled in, whatever they hold, and so
            is whatever is less than white in a mask with soft edges.
        prior: As for `deblur`, with "bm3d" as the default where "learned" is not.
        strength, eps, iterations, peak, tile, device, progress: As for `deblur`.

    Returns:
        A `Restoration`, whose `x` is of the image's kind.

    Example:
        >>> import invprob as ip, skimage.data
        >>> photo = skimage.data.camera()[100:164, 200:264].copy()
        >>> photo[30:32] = 0  # a scratch
        >>> bool(ip.inpaint(photo, mask=photo > 0).x.all())
        True
    """
    taken = take(image, options.get("peak"), mask)
    prior = _default_prior("bm3d", taken, beta, options) if prior is None else prior
    missing = 0 if taken.known is None else 1 - taken.known.count_nonzero() / taken.known.numel()
    if noise is None and missing <= _MOST_MISSING_TO_MEND:
        noise = 0.0
    return restore_batch(Inpainting(), taken, Settings(prior, fidelity, noise, beta), options)


def denoise(
    image: Array,
    noise: PerItem | None = None,
    prior: str | Prior = "learned",
    **options: Unpack[Options],
) -> Restoration:
    """Remove noise: x = prior(y, σ), for the noise's deviation σ.

    By default the noise is measured. It may be white, photon noise, a camera's or film's grain, or
    the blocks and ringing of JPEG. Hot pixels are mended too.

    Args:
        image: As for `deblur`.
        noise: σ, as a share of white, if the noise is known to be white.
        prior: Any of those that `deblur` takes.
        strength, eps, iterations, peak, tile, device, progress: As for `deblur`.

    Returns:
        A `Restoration`, whose `x` is of the image's kind.

    Example:
        >>> import invprob as ip, skimage
        >>> noisy = skimage.util.random_noise(skimage.data.camera()[:128, :128], var=0.05**2, rng=0)
        >>> round(ip.denoise(noisy).noise, 2)
        0.05
    """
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
    """Recover x from the tensor y = Ax + e for any operator, by the cost of `deblur`.

    x may be a signal, an image or a volume, real or complex, in any units. A first, short run finds
    the noise and the image's scale, and the settings follow from those. With the default prior, A
    and its adjoint are called at most 700 times in all. A result that has diverged is an error.

    Args:
        y: The measurements, a batch of the shape that A gives.
        A: The operator, such as `Radon`, `MultiCoil` or your own. An `adjoint` of your own is
            tested once, with a warning if it is wrong.
        noise: The deviation of the noise in y, or in each part of a complex y. By default it is
            estimated.
        fidelity, beta: As for `deblur`.
        prior: Any of those that `deblur` takes.
        strength, eps, iterations, peak, tile, device, progress: As for `deblur`.

    Returns:
        A `Restoration`, whose `x` is a tensor (B, C, `A.in_shape`).

    Example:
        >>> import invprob as ip, torch
        >>> x = torch.zeros(1, 1, 32, 32)
        >>> x[..., 8:24, 12:20] = 1
        >>> A = ip.CompressedSensing((32, 32), ratio=0.3)
        >>> bool(ip.psnr(ip.restore(A(x), A, noise=0.0).x, x) > 30)
        True
    """
    if not isinstance(A, LinearOperator):
        raise InputError(f"A must be a LinearOperator, not {type(A).__name__}")
    check_batch(y, "y", A.out_shape, complex_ok=True)
    check_finite(y, "y")
    units = Units(0.0, options.get("peak") or 1.0)
    taken = Taken(y.detach() / units.peak, None, units)
    with checking_adjoints(A), torch.no_grad():
        task = task_for(A)
        methods = piloted_method_for if isinstance(task, General) else method_for
        settings = Settings(prior, fidelity, noise, beta, method_for=methods)
        return restore_batch(task, taken, settings, options)


def _default_prior(classic: str, taken: Taken, beta: PerItem | None, options: Options) -> str:
    """A β or ε that comes with no prior was meant for `classic`, the default of release 0.1.0."""
    is_tuned_by_hand = beta is not None or options.get("eps") is not None
    is_narrow = min(taken.y.shape[2:]) < _LEAST_SIDE_FOR_THE_NETWORK
    return classic if is_tuned_by_hand or is_narrow else "learned"
