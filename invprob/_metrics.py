"""Image quality."""

import torch
from torch import Tensor

from invprob._errors import InputError


def psnr(x: Tensor, truth: Tensor, *, clip: bool = True) -> Tensor:
    """The PSNR in dB of each batch item for a peak of 1, after clipping a real `x` to [0, 1]."""
    if x.ndim < 2 or x.shape[1:] != truth.shape[1:]:
        raise InputError(f"cannot compare batches of {tuple(x.shape)} and {tuple(truth.shape)}")
    error = (x.clamp(0, 1) if clip and not x.is_complex() else x) - truth
    return -10 * torch.log10(error.abs().square().flatten(1).mean(1))
