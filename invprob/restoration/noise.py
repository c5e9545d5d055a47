"""Estimating the noise level from the observation and the operator."""

import math

import torch
from torch import Tensor

from invprob.fidelity import BackProjection
from invprob.operators.base import LinearOperator
from invprob.operators.convolution import Downsample
from invprob.operators.sampling import Inpainting
from invprob.priors.tv import TV
from invprob.sensor.blurred import after_blur
from invprob.sensor.estimate import estimate_sensor, sharp_noise
from invprob.sensor.flat import flat_areas
from invprob.solvers.proximal import fista
from invprob.support.checks import check_batch, check_finite
from invprob.support.errors import InputError
from invprob.support.precision import without_autocast
from invprob.support.tensors import as_channels, white_probe


@torch.no_grad()
@without_autocast
def estimate_noise(y: Tensor, A: LinearOperator | None = None) -> Tensor:
    """The deviation of white noise in y = Ax + e.

    A blur shows the noise at the frequencies that it suppresses. For any other operator the noise
    is read in flat areas, so the image's own grain counts as noise. For complex y, it is the
    deviation of each of the two parts.

    Args:
        y: The measurements, a batch of the shape that A gives, with white at 1.
        A: The operator that made y. Without one, y is taken to be a sharp image.

    Returns:
        The standard deviation for each batch item, (B,).
    """
    check_batch(y, "y", None if A is None else A.out_shape, complex_ok=True)
    if A is not None and len(A.in_shape) != 2:
        raise InputError(f"A must act on images, but its in_shape is {A.in_shape}")
    check_finite(y, "y")

    def estimate(item: Tensor, A: LinearOperator | None) -> float:
        if isinstance(A, Downsample) and A.scale == 1:
            return after_blur(item, None, estimate_sensor(item, 0.0, 1.0), A.kernel.detach()).level
        if isinstance(A, Inpainting):
            return flat_areas(as_channels(item), A.mask.to(y.device) > 0)
        if A is None or isinstance(A, Downsample):
            return sharp_noise(as_channels(item)).largest
        return _through_operator(item, A)

    items = torch.arange(len(y)).split(1)
    return y.real.new_tensor([estimate(y[i], A and A.for_items(i)) for i in items])


def _through_operator(y: Tensor, A: LinearOperator) -> float:
    """Read the noise in a rough solution, and calibrate that by adding a known amount to y."""
    eps = 1e-3 * A.norm() ** 2

    def reading(data: Tensor) -> float:
        fidelity = BackProjection(A, data, eps)
        x = fista(fidelity, TV(), 8 / 255**2, A.pinv(data, eps), 60, step=1.0).x
        return flat_areas(as_channels(x - fidelity.grad(x)))

    before = reading(y)
    added = max(before, 2 / 255) * A.norm() / 2
    rise = reading(y + added * white_probe(y)) ** 2 - before**2
    return added * before / math.sqrt(rise) if rise > 0 else 0.0
