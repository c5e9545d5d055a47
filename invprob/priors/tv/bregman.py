"""The split Bregman method for the TV prox (Goldstein and Osher, 2009), with penalty 1."""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from invprob.operators.transforms import fast_length
from invprob.priors.tv.tensor import divergence, gradient, project
from invprob.support.checks import check_batch
from invprob.support.constants import Constant
from invprob.support.tensors import dot, has_data

_MAX_STEPS = 1000
# The response of (I + ∇ᵀ∇)⁻¹ falls by 2.6 a pixel, so mirroring this far is exact to rounding.
_MARGIN = {torch.float32: 16, torch.float64: 38}


def split_bregman(z: Tensor, weight: Tensor, tol: float) -> Tensor:
    """Start from u = z, and stop each item once a step changes it by less than `tol` of itself."""
    check_batch(z, "z, for split Bregman,")
    u, pull = z, z.new_zeros(2, *z.shape)
    bregman, done = pull, torch.zeros_like(weight, dtype=torch.bool)
    for step in range(_MAX_STEPS):
        moved = _smooth(z - divergence(pull))
        shifted = gradient(moved) + bregman
        bregman = project(shifted, weight)
        pull = shifted - 2 * bregman
        settled = dot(moved - u, moved - u) <= tol**2 * dot(moved, moved)
        u, done = torch.where(done, u, moved), done | settled
        if (z.is_cpu or step % 4 == 3) and (not has_data(done) or done.all()):
            break
    # The first step smooths whatever the weight, and a loose tolerance would not undo that.
    return torch.where(weight > 0, u, z)


def _smooth(image: Tensor) -> Tensor:
    """(I + ∇ᵀ∇)⁻¹ image. Mirrored edges make the matrix circulant."""
    height, width = image.shape[-2:]
    margin = _MARGIN[image.dtype]
    rows, columns, gain = _plan(height, width, margin)
    mirrored = image.index_select(-2, rows.like(image)).index_select(-1, columns.like(image))
    smooth: Tensor = irfft2(rfft2(mirrored) * gain.like(image), s=mirrored.shape[-2:])
    return smooth[..., margin : margin + height, margin : margin + width]


@lru_cache(maxsize=2)
def _plan(height: int, width: int, margin: int) -> tuple[Constant, Constant, Constant]:
    sources, curvatures = [], []
    for length in (height, width):
        positions = torch.arange(fast_length(length + 2 * margin))
        folded = (positions - margin) % (2 * length)
        sources.append(Constant(torch.minimum(folded, 2 * length - 1 - folded)))
        curvatures.append(2 - 2 * (2 * math.pi * positions.double() / len(positions)).cos())
    down, across = curvatures
    gain = 1 / (1 + down[:, None] + across[: len(across) // 2 + 1])
    return sources[0], sources[1], Constant(gain.to(torch.complex128))
