"""Image quality."""

import torch
from torch import Tensor

from invprob.support.errors import InputError

_WINDOW = 11


def psnr(x: Tensor, truth: Tensor, *, clip: bool = True) -> Tensor:
    """Compare images with the truth by their peak signal-to-noise ratio (PSNR).

    White is taken to be 1, so that::

        PSNR = −10·log₁₀ mean(|x − truth|²)

    Args:
        x: A batch of images.
        truth: The true images, or one for the whole batch.
        clip: Whether a real `x` is first clipped to [0, 1].

    Returns:
        The PSNR in dB of each batch item, (B,). Higher is better.
    """
    if x.ndim < 2 or x.shape[1:] != truth.shape[1:]:
        raise InputError(f"cannot compare batches of {tuple(x.shape)} and {tuple(truth.shape)}")
    error = (x.clamp(0, 1) if clip and not x.is_complex() else x) - truth
    return -10 * torch.log10(error.abs().square().flatten(1).mean(1))


def ssim(x: Tensor, truth: Tensor, *, clip: bool = True) -> Tensor:
    """Compare images with the truth by their structural similarity (SSIM).

    The local means μ, variances σ² and covariance σₓₜ are taken under a Gaussian window of
    deviation 1.5 and side 11, wherever that fits. With white at 1, it is the mean of::

        (2μₓμₜ + 0.01²)(2σₓₜ + 0.03²) / ((μₓ² + μₜ² + 0.01²)(σₓ² + σₜ² + 0.03²))

    Args:
        x: A batch of signals, images or stacks. Complex ones are compared by their magnitudes.
        truth: The true images, or one for the whole batch.
        clip: Whether a real `x` is first clipped to [0, 1].

    Returns:
        The SSIM of each batch item, (B,). It is 1 for equal images.

    References:
        Wang, Bovik, Sheikh and Simoncelli, "Image Quality Assessment: From Error Visibility to
        Structural Similarity", IEEE Transactions on Image Processing 13, 2004.
    """
    if x.ndim < 3 or x.shape[1:] != truth.shape[1:] or min(x.shape[2:]) < _WINDOW:
        shapes = f"{tuple(x.shape)} and {tuple(truth.shape)}"
        raise InputError(f"SSIM needs batches of one shape, with sides of 11 or more, not {shapes}")
    x = x.abs() if x.is_complex() else x.clamp(0, 1) if clip else x
    x, truth = torch.broadcast_tensors(x, truth.abs() if truth.is_complex() else truth)
    means = torch.stack([x, truth, x * x + truth * truth, x * truth])
    taps = (-((torch.arange(_WINDOW).to(means) - _WINDOW // 2) ** 2) / (2 * 1.5**2)).softmax(0)
    for axis in range(3, means.ndim):
        count = means.shape[axis] - _WINDOW + 1
        means = sum((tap * means.narrow(axis, k, count) for k, tap in enumerate(taps)), taps[0] * 0)
    own, true, squares, products = means
    luminance = (2 * own * true + 0.01**2) / (own**2 + true**2 + 0.01**2)
    structure = (2 * (products - own * true) + 0.03**2) / (squares - own**2 - true**2 + 0.03**2)
    found: Tensor = (luminance * structure).flatten(1).mean(1)
    return found
