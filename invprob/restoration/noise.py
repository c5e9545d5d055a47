"""Estimating the noise level from the observation and the operator."""

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.convolution import Downsample
from invprob.operators.sampling import Inpainting
from invprob.restoration.methods.pilot import run_pilots
from invprob.restoration.methods.weighting import ramp_loading, weighting_of
from invprob.sensor.blurred import after_blur
from invprob.sensor.estimate import estimate_sensors, sharp_noise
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

    if A is not None and len(A.example_batch()) > 1 and not is_built_in(A):
        items = torch.arange(len(y)).split(1)
        return torch.cat([estimate_noise(y[i], A.for_items(i)) for i in items])
    if A is not None and not is_built_in(A):
        levels = [pilot.noise for pilot in run_pilots(weighting_of(A, y[:1], ramp_loading(A)), y)]
    elif isinstance(A, Downsample) and A.scale == 1:
        kernels = A.kernel.detach().reshape(len(A.example_batch()), -1, *A.kernel.shape[-2:])
        found = after_blur(y, None, estimate_sensors(y, None, 0.0), kernels, [0.0] * len(y))
        levels = [noise.level for noise, _ in found]
    elif isinstance(A, Inpainting):
        levels = flat_areas(as_channels(y), A.mask.to(y.device)[None, None] > 0)
    else:
        levels = [noise.largest for noise in sharp_noise(as_channels(y))]
    return y.real.new_tensor(levels)


def check_domain(A: LinearOperator) -> None:
    if not 1 <= len(A.in_shape) <= 3:
        raise InputError(f"A must act on signals, images or volumes, not on {A.in_shape}")


def is_built_in(A: LinearOperator) -> bool:
    """Whether it is one of the operators whose y is a picture, in which the noise can be seen."""
    is_plain_mask = (
        isinstance(A, Inpainting) and A.mask.shape == A.in_shape and not (A.mask % 1).any()
    )
    return (is_plain_mask or isinstance(A, Downsample)) and len(A.in_shape) == 2
