"""Image quality."""

import torch
from torch import Tensor

from invprob.support.errors import InputError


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
