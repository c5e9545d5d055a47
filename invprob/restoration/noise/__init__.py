"""Estimating the noise level from the observation and the operator."""

import math

import torch
from torch import Tensor

from invprob._tensors import check_batch, check_finite, white_probe
from invprob.fidelity import BackProjection
from invprob.operators.base import LinearOperator
from invprob.operators.convolution import Downsample
from invprob.operators.sampling import Inpainting
from invprob.priors.tv import TV
from invprob.restoration.noise.flat import flat_areas
from invprob.restoration.noise.jpeg import quantiser_step
from invprob.restoration.noise.spectral import spectral_floor
from invprob.solvers.proximal import fista


@torch.no_grad()
def estimate_noise(y: Tensor, A: LinearOperator | None = None) -> Tensor:
    """The deviation of white noise in y = Ax + e for each batch item, shape (B,).

    A blur shows the noise at the frequencies that it suppresses. For any other operator the noise
    is read in flat areas, so the image's own grain counts as noise.
    """
    check_batch(y, "y", None if A is None else A.out_shape)
    check_finite(y, "y")

    def estimate(item: Tensor) -> float:
        if isinstance(A, Downsample) and A.scale == 1:
            return after_blur(item, A.kernel)
        if isinstance(A, Inpainting):
            return flat_areas(item, A.mask.to(y.device) > 0)
        if A is None or isinstance(A, Downsample):
            return after_reduction(item)
        return _through_operator(item, A)

    return y.new_tensor([estimate(item) for item in y.split(1)])


def after_blur(y: Tensor, kernel: Tensor) -> float:
    floor, finest = spectral_floor(y, kernel), flat_areas(y, discount_texture=False)
    if not math.isfinite(floor):
        return finest
    step = quantiser_step(y)
    if not step and not 0 < 1.4 * finest < floor:
        return min(floor, 1.15 * finest or floor)
    # Compression empties the high frequencies, so the error that matters shows only in low ones.
    floor, low = min(floor, 3 * finest or floor), spectral_floor(y, kernel, below=0.25)
    return max(floor, step / 3, min(1.25 * low, step / 2 + 2 * floor))


def after_reduction(y: Tensor) -> float:
    return max(flat_areas(y), quantiser_step(y) / 2)


def _through_operator(y: Tensor, A: LinearOperator) -> float:
    """Read the noise in a rough solution, and calibrate that by adding a known amount to y."""
    eps = 1e-3 * A.norm() ** 2

    def reading(data: Tensor) -> float:
        fidelity = BackProjection(A, data, eps)
        x = fista(fidelity, TV(), 8 / 255**2, A.pinv(data, eps), 60, step=1.0).x
        return flat_areas(x - fidelity.grad(x))

    before = reading(y)
    added = max(before, 2 / 255) * A.norm() / 2
    rise = reading(y + added * white_probe(y)) ** 2 - before**2
    return added * before / math.sqrt(rise) if rise > 0 else 0.0
