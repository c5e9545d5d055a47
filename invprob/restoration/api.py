"""One call from an observed image to a restored one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import torch
from torch import Tensor

from invprob.operators import kernels
from invprob.operators.base import LinearOperator
from invprob.operators.convolution import as_kernel
from invprob.operators.field import KernelField
from invprob.operators.measured import as_blurs, as_field
from invprob.priors.base import Prior
from invprob.restoration.inputs import Input, take
from invprob.restoration.layers import restore_alphas, restore_with_lights
from invprob.restoration.model import Degradation, Model, Observation, Restored
from invprob.restoration.noise import is_built_in
from invprob.restoration.options import Keywords, options_for_items
from invprob.restoration.outliers import without_outliers
from invprob.restoration.pipeline import Task, estimate, run
from invprob.restoration.progress import share
from invprob.restoration.region import LEAST_SIDE, Region
from invprob.restoration.results import Restoration, gathered, kernels_in
from invprob.restoration.steps import joined, observations
from invprob.restoration.tasks.convolution import first_sample
from invprob.restoration.tasks.deblurring import Search, deblurring, finding_blur
from invprob.restoration.tasks.denoising import DENOISING
from invprob.restoration.tasks.operators import checking_adjoints, through
from invprob.restoration.tasks.upscaling import UPSCALING
from invprob.restoration.uncertainty import SAMPLES, deviation
from invprob.sensor.filling import fill_coarsely
from invprob.sensor.light import named_light
from invprob.sensor.model import Sensor
from invprob.support.arrays import Planes
from invprob.support.checks import as_real, check_batch, check_choice, check_finite
from invprob.support.constants import Constant
from invprob.support.devices import choose_device
from invprob.support.errors import InputError
from invprob.support.memory import MAX_PIXELS
from invprob.support.per_item import PerItem
from invprob.support.tensors import Array
from invprob.support.threads import fork_safe

__all__ = ["Restoration", "deblur", "denoise", "estimate_kernel", "inpaint", "restore", "upscale"]

# The network has nothing to see in a narrower image.
_LEAST_SIDE_FOR_THE_NETWORK = 16
_OF_THE_CALL = ("peak", "device", "uncertainty")


@fork_safe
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
    **options: Unpack[Keywords],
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
            The default is "learned". It is "tv" for an image under 16 pixels high or wide, such as
            a signal.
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
        uncertainty: Also give the result a `std`, from eight samples of the posterior. It takes
            tens of times as long, and `deblur` needs a `kernel` for it.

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
    given = take(image, options.get("peak"), mask)
    named_light(light)
    if not (isinstance(kernel_error, Real) and 0 <= kernel_error <= 1):
        raise InputError(f"kernel_error must be a number from 0 to 1, not {kernel_error!r}")
    if kernel is None and kernel_error:
        raise InputError("kernel_error is for a kernel that you give; leave it out")
    if kernel is not None and kernel_size is not None:
        raise InputError("kernel_size bounds an estimated kernel; leave out one of the two")
    if kernel is None and options.get("uncertainty"):
        raise InputError("uncertainty needs a kernel: that of an estimated one is not known")
    blurs = _blurs(kernel, given.y, Degradation(error=kernel_error, boundary=boundary))
    side = max(LEAST_SIDE, 0 if blurs[0].is_estimated else 2 * blurs[0].reach)
    part = None if region is None else Region.of(region, given.y.shape[2:], side)
    task, prior = deblurring(Search(kernel_size, force), part), _prior(prior, given, "tv")
    fixed = {"prior": prior, "fidelity": fidelity, "noise": noise, "beta": beta, "light": light}
    return _restore(task, given, blurs, {**options, **fixed}, part)


def _blurs(kernel: Any, y: Tensor, plain: Degradation) -> list[Degradation]:
    """One for each item. `kernel` may be what `estimate_blurs` found."""
    if isinstance(kernel, list) and kernel and isinstance(kernel[0], Degradation):
        return kernel
    if kernel is None:
        return [replace(plain, is_estimated=True)] * len(y)
    if isinstance(kernel, KernelField):
        field, notes = as_field(kernel)
        return [plain.with_blur(field, notes=notes)] * len(y)
    weights = as_real(kernel, "the kernel")
    if weights.ndim == 1 and 1 in y.shape[2:]:
        weights = weights[None] if y.shape[2] == 1 else weights[:, None]
    weights, notes = as_blurs(weights)
    return _for_each_item(weights, y, replace(plain, notes=notes))


def _for_each_item(kernel: Array, y: Tensor, plain: Degradation) -> list[Degradation]:
    weights = as_kernel(kernel)
    items, channels = (1, 1, *weights.shape)[-4:-2]
    if items not in (1, len(y)) or channels not in (1, y.shape[1]):
        raise InputError(
            f"the kernel's shape {tuple(weights.shape)} does not suit {len(y)} images of "
            f"{y.shape[1]} channels; give (H, W), (C, H, W) or (B, C or 1, H, W)"
        )
    if items == 1:
        return [plain.with_blur(weights)] * len(y)
    return [plain.with_blur(own) for own in weights]


@fork_safe
def estimate_blurs(
    image: Array | Planes,
    search: Search,
    peak: float | None = None,
    mask: Array | None = None,
    region: Array | None = None,
    boundary: str = "valid",
) -> list[Degradation]:
    """What `deblur` would find in each item. Given them as its `kernel`, it does not search."""
    given = take(image, peak, mask)
    part = None if region is None else Region.of(region, given.y.shape[2:])
    blurs = _blurs(None, given.y, Degradation(boundary=boundary))
    items, _ = estimate(finding_blur(search, part), observed(given, blurs, {"prior": "tv"}))
    return [item.degradation for item in items]


@fork_safe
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
    found = kernels_in(estimate_blurs(image, Search(size, may_vary=False)))
    assert found is not None
    return found


@fork_safe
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
    **options: Unpack[Keywords],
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
        strength, eps, iterations, peak, tile, device, progress, uncertainty: As for `deblur`.

    Returns:
        A `Restoration`, whose `x` is of the image's kind.

    Example:
        >>> import invprob as ip, skimage.data
        >>> ip.upscale(skimage.data.chelsea()[:60, :80], 1.5).x.shape
        (90, 120, 3)
    """
    if not isinstance(scale, Real) or not 1 < scale < math.inf:
        raise InputError(f"scale must be a number above 1, not {scale!r}")
    first_sample(scale, align)
    given = take(image, options.get("peak"))
    plain = Degradation(boundary=boundary, scale=scale, align=align, has_null_space=True)
    if scale == int(scale):
        weights = kernels.bicubic(int(scale)) if kernel is None else kernel
        blurs = _for_each_item(weights, given.y, replace(plain, scale=int(scale)))
    elif kernel is None:
        check_choice(boundary, "with a scale that is not whole, boundary", ("valid",))
        blurs = [plain] * len(given.y)
    else:
        raise InputError(f"a kernel needs a scale that is a whole number, not {scale}")
    prior = _prior(prior, given, "bm3d")
    fixed = {"prior": prior, "fidelity": fidelity, "noise": noise, "beta": beta}
    return _restore(UPSCALING, given, blurs, {**options, **fixed})


@fork_safe
def inpaint(
    image: Array,
    mask: Array,
    noise: PerItem | None = None,
    prior: str | Prior | None = None,
    fidelity: str = "bp",
    beta: PerItem | None = None,
    **options: Unpack[Keywords],
) -> Restoration:
    """Fill in missing pixels.

    The others come back unchanged, unless you give `noise`. Then the whole picture is estimated,
    and that noise is removed.

    It minimises the cost of `deblur`, with A = I and an infinite variance for each missing pixel.

    Args:
        image, noise, fidelity, beta: As for `deblur`.
        mask: True where a pixel is known. The others are filled in, whatever they hold, and so
            is whatever is less than white in a mask with soft edges.
        prior: As for `deblur`, with "bm3d" as the default where "learned" is not.
        strength, eps, iterations, peak, tile, device, progress, uncertainty: As for `deblur`.

    Returns:
        A `Restoration`, whose `x` is of the image's kind.

    Example:
        >>> import invprob as ip, skimage.data
        >>> photo = skimage.data.camera()[100:164, 200:264].copy()
        >>> photo[30:32] = 0  # a scratch
        >>> bool(ip.inpaint(photo, mask=photo > 0).x.all())
        True
    """
    given = take(image, options.get("peak"), mask)
    prior, noise = _prior(prior, given, "bm3d"), 0.0 if noise is None else noise
    fixed = {"prior": prior, "fidelity": fidelity, "noise": noise, "beta": beta}
    blurs = [Degradation(has_null_space=True)] * len(given.y)
    return _restore(DENOISING, given, blurs, {**options, **fixed})


@fork_safe
def denoise(
    image: Array,
    noise: PerItem | None = None,
    prior: str | Prior = "learned",
    **options: Unpack[Keywords],
) -> Restoration:
    """Remove noise: x = prior(y, σ), for the noise's deviation σ.

    By default the noise is measured. It may be white, photon noise, a camera's or film's grain, or
    the blocks and ringing of JPEG. Hot pixels are mended too.

    Args:
        image: As for `deblur`.
        noise: σ, as a share of white, if the noise is known to be white.
        prior: Any of those that `deblur` takes.
        strength, eps, iterations, peak, tile, device, progress, uncertainty: As for `deblur`.

    Returns:
        A `Restoration`, whose `x` is of the image's kind.

    Example:
        >>> import invprob as ip, skimage
        >>> noisy = skimage.util.random_noise(skimage.data.camera()[:128, :128], var=0.05**2, rng=0)
        >>> round(ip.denoise(noisy).noise, 2)
        0.05
    """
    given = take(image, options.get("peak"))
    blurs = [Degradation()] * len(given.y)
    return _restore(DENOISING, given, blurs, {**options, "prior": prior, "noise": noise})


@fork_safe
def restore(
    y: Tensor,
    A: LinearOperator,
    noise: PerItem | None = None,
    prior: str | Prior = "tv",
    fidelity: str = "bp",
    beta: PerItem | None = None,
    *,
    nonnegative: bool | None = None,
    **options: Unpack[Keywords],
) -> Restoration:
    """Recover x from the tensor y = Ax + e for any operator, by the cost of `deblur`.

    x may be a signal, an image or a volume, real or complex, in any units. A first, short run finds
    the noise and the image's scale, and the settings follow from those. With the default prior, A
    and its adjoint are called at most 700 times in all, unless a CT scan lacks a wedge of angles.
    Wild values that stand alone, such as a dead cell's, are left out, which takes three more fits.
    A result that has diverged is an error.

    Args:
        y: The measurements, a batch of the shape that A gives.
        A: The operator, such as `Radon`, `MultiCoil` or your own. An `adjoint` of your own is
            tested once, with a warning if it is wrong.
        noise: The deviation of the noise in y, or in each part of a complex y. By default it is
            estimated.
        fidelity, beta: As for `deblur`.
        prior: Any of those that `deblur` takes.
        nonnegative: Whether x is held at or above zero. By default only a CT scan's is, unless its
            data show both signs.
        strength, eps, iterations, peak, tile, device, progress, uncertainty: As for `deblur`.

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
    if nonnegative and y.is_complex():
        raise InputError("nonnegative is for real images, and y is complex")
    peak = options.get("peak") or 1.0
    given = Input(y.detach() / peak, None, y.new_zeros(()), peak, y, None, y)
    fixed = {"prior": prior, "fidelity": fidelity, "noise": noise, "beta": beta}
    fixed["nonnegative"] = nonnegative
    with checking_adjoints(A), torch.no_grad():
        task, operators = through(A, len(y))
        largest = 1.0 if is_built_in(A) or noise is None else max(1.0, float(given.y.abs().max()))

        fitted = given.y

        def fit(data: Tensor, task: Task = task, run_number: int = 0) -> list[Restored]:
            nonlocal fitted
            own, fitted = replace(given, y=data.clone()), data
            keywords = _for_run({**options, **fixed}, run_number)
            return run(task, observed(own, operators, keywords, largest))

        results = without_outliers(fit, A, given.y)
        x, std = _images(results).to(y.device), None
        if options.get("uncertainty"):
            std = peak * deviation(task, x, prior, lambda t, k: _images(fit(fitted, t, k)).to(x))
    return replace(gathered(results, x * peak, peak, prior), std=std)


def _images(results: Sequence[Restored]) -> Tensor:
    return joined([result.x for result in results])


def _for_run(keywords: Mapping[str, Any], number: int) -> dict[str, Any]:
    """With its share of the progress. The result is run 0, and any samples follow."""
    count = 1 + SAMPLES * bool(keywords.get("uncertainty"))
    return {**keywords, "progress": share(keywords.get("progress"), number, count)}


def _prior(asked: str | Prior | None, given: Input, for_narrow_images: str) -> str | Prior:
    is_narrow = min(given.y.shape[2:]) < _LEAST_SIDE_FOR_THE_NETWORK
    return (for_narrow_images if is_narrow else "learned") if asked is None else asked


def observed(
    given: Input, blurs: Sequence[Degradation], fixed: Mapping[str, Any], largest_noise: float = 1
) -> list[Observation]:
    """`fixed` has the caller's keywords, and the arguments that `Options` takes."""
    pixels = round(given.y[0, 0].numel() * blurs[0].scale ** 2)
    if pixels > MAX_PIXELS and blurs[0].operator is None:
        raise InputError(f"the result would have {pixels:,} pixels; the limit is {MAX_PIXELS:,}")
    named = {name: value for name, value in fixed.items() if name not in _OF_THE_CALL}
    options = options_for_items(len(given.y), **named)
    if (noise := max(own.noise or 0 for own in options)) >= largest_noise:
        raise InputError(
            f"noise {noise:g} is more than the whole range; it is a share of white, "
            f"so did you mean {noise:g}/255?"
        )
    # The items share their notes, so the first checks a kernel that they all have.
    for index in range(1 if len(set(blurs)) == 1 else len(blurs)):
        options[index] = replace(options[index], checks_kernel=True)
    y = given.y if fixed.get("device") is None else given.y.to(choose_device(fixed["device"]))
    visible = None if (shown := given.visible) is None else shown.to(y.device)
    if given.alpha is not None and visible is not None:
        y = fill_coarsely(y, visible)
    return observations(y, visible, [Model(b, Sensor(given.rounding)) for b in blurs], options)


def _restore(
    task: Task,
    given: Input,
    blurs: Sequence[Degradation],
    fixed: Mapping[str, Any],
    region: Region | None = None,
) -> Restoration:
    """Run the task on all items and their layers, and give the results the caller's form."""
    # The steps may overwrite y.
    home, y = given.y.device, given.y.clone() if fixed.get("uncertainty") else None
    items = observed(given, blurs, _for_run(fixed, 0))
    results, unchanged = restore_with_lights(task, items), None
    # With A = I and no noise, each known value is its own result.
    is_exact = blurs[0].has_null_space and not blurs[0].mixes_pixels
    pairs = zip(results, items, strict=True)
    are_kept = [not r.settings.iterations or (is_exact and i.options.noise == 0) for r, i in pairs]
    if any(are_kept) or region:
        unchanged = Constant(torch.tensor(are_kept).view(-1, 1, 1, 1)).like(given.y)
        unchanged = unchanged if given.known is None else unchanged & given.known
        unchanged = unchanged | ~region.inside.to(home) if region else unchanged
    if (alpha := given.alpha) is not None:
        restored = restore_alphas(task, alpha, given.known, items, results)
        alpha = restored.where(region.inside, alpha) if region else restored
    x, std = _images(results).to(home), None
    if y is not None:

        def solved(task: Task, number: int) -> Tensor:
            again = observed(replace(given, y=y.clone()), blurs, _for_run(fixed, number))
            return _images(restore_with_lights(task, again)).to(home)

        std = given.in_own_form(given.peak * deviation(task, x, fixed["prior"], solved))
    found = given.give_back(x, unchanged, alpha)
    if isinstance(found, Planes):
        facts = [gathered([one], None, given.peak, fixed["prior"]) for one in results]
        found = found._replace(facts=facts)
    return replace(gathered(results, found, given.peak, fixed["prior"]), std=std)
