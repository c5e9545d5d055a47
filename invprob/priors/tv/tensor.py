"""Total variation on tensors, for any device and for autograd."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def zero_field(u: Tensor) -> Tensor:
    return u.new_zeros(u.ndim - 2, *u.shape)


def _padded(u: Tensor, dim: int, before: int, after: int) -> Tensor:
    return pad(u, (0, 0) * (u.ndim - 1 - dim) + (before, after))


def gradient(u: Tensor) -> Tensor:
    """Forward differences along each axis, zero at the far edges: (B, C, H, W) -> (2, B, …)."""
    return torch.stack([_padded(u.diff(dim=dim), dim, 0, 1) for dim in range(2, u.ndim)])


def divergence(field: Tensor) -> Tensor:
    """The negative adjoint of `gradient`."""
    first, *others = (
        _padded(part.narrow(dim, 0, part.shape[dim] - 1), dim, 1, 1).diff(dim=dim)
        for dim, part in enumerate(field, 2)
    )
    return sum(others, first)


def magnitude(field: Tensor) -> Tensor:
    """The length of the field at each pixel, over all directions and all channels."""
    least = torch.finfo(field.dtype).tiny ** 0.5
    if field.is_cuda:
        # One launch in place of four. A CPU is many times slower at a norm across planes.
        length: Tensor = torch.linalg.vector_norm(field, dim=(0, 2))
        return length.unsqueeze(1).clamp_min(least**0.5)
    return field.square().sum(0).sum(1, keepdim=True).clamp_min(least).sqrt()


def project(field: Tensor, radius: Tensor) -> Tensor:
    return field * (radius / torch.maximum(magnitude(field), radius))


def ascend(
    z: Tensor, weight: Tensor, dual: Tensor, ahead: Tensor | None, momenta: list[float]
) -> tuple[Tensor, Tensor, Tensor]:
    """Fast gradient projection on the dual (Beck and Teboulle, 2009), one step per momentum.

    `ahead` is the extrapolated point; None starts it at `dual`. Returns the image and both.
    """
    ahead = dual if ahead is None else ahead
    for momentum in momenta:
        image, moved = _primal(z, ahead), ahead.clone()
        for axis, dim in enumerate(range(2, z.ndim)):
            _but_last(moved[axis], dim).add_(image.diff(dim=dim), alpha=1 / (4 * len(dual)))
        moved = project(moved, weight)
        dual, ahead = moved, torch.lerp(moved, dual, -momentum) if momentum else moved
    return _primal(z, dual), dual, ahead


def _primal(z: Tensor, field: Tensor) -> Tensor:
    """z + divergence(field), with no padding, for a field that is zero at the far edges."""
    image = field.sum(0).add_(z)
    for axis, dim in enumerate(range(2, z.ndim)):
        image.narrow(dim, 1, z.shape[dim] - 1).sub_(_but_last(field[axis], dim))
    return image


def _but_last(values: Tensor, dim: int) -> Tensor:
    return values.narrow(dim, 0, values.shape[dim] - 1)
