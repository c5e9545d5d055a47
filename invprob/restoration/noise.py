"""Estimating the noise level from the observation and the operator."""

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.convolution import Downsample
from invprob.operators.sampling import Inpainting
from invprob.restoration.pilot import best_weighting, run_pilot
from invprob.sensor.blurred import after_blur
from invprob.sensor.estimate import estimate_sensor, sharp_noise
from invprob.sensor.flat import flat_areas
from invprob.support.checks import check_batch, check_finite
from invprob.support.errors import InputError
from invprob.support.precision import without_autocast
from invprob.support.tensors import as_channels


@torch.no_grad()
@without_autocast
def estimate_noise(y: Tensor, A: LinearOperator | None = None) -> Tensor:
    """The deviation of white noise in y = Ax + e.

    A blur shows the noise at the frequencies that it suppresses. After a reduction or a mask it is
    read in flat areas, so the image's own grain counts as noise. For any other operator it is what
    a first restoration leaves unexplained. For complex y, it is the deviation of each part.

    Args:
        y: The measurements, a batch of the shape that A gives, with white at 1.
        A: The operator that made y. Without one, y is taken to be a sharp image.

    Returns:
        The standard deviation for each batch item, (B,).
    """
    check_batch(y, "y", None if A is None else A.out_shape, complex_ok=True)
    if A is not None:
        check_domain(A)
    check_finite(y, "y")

    def estimate(item: Tensor, A: LinearOperator | None) -> float:
        if A is not None and not has_own_estimate(A):
            return run_pilot(best_weighting(A, item), item).noise
        if isinstance(A, Downsample) and A.scale == 1:
            sensor = estimate_sensor(item, None, 0.0, 1.0)
            return after_blur(item, None, sensor, A.kernel.detach())[0].level
        if isinstance(A, Inpainting):
            return flat_areas(as_channels(item), A.mask.to(y.device) > 0)
        return sharp_noise(as_channels(item)).largest

    items = torch.arange(len(y)).split(1)
    return y.real.new_tensor([estimate(y[i], A and A.for_items(i)) for i in items])


def check_domain(A: LinearOperator) -> None:
    if not 1 <= len(A.in_shape) <= 3:
        raise InputError(f"A must act on signals, images or volumes, not on {A.in_shape}")


def has_own_estimate(A: LinearOperator) -> bool:
    """Whether y is a picture, in which the noise can be seen."""
    return isinstance(A, Downsample | Inpainting) and len(A.in_shape) == 2
