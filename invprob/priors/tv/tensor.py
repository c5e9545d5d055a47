"""Total variation on tensors, for any device and for autograd."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def gradient(u: Tensor) -> Tensor:
    """Forward differences down and across, zero at the far edges: (B, C, H, W) -> (2, B, …)."""
    return torch.stack([pad(u.diff(dim=-2), (0, 0, 0, 1)), pad(u.diff(dim=-1), (0, 1))])


def divergence(field: Tensor) -> Tensor:
    """The negative adjoint of `gradient`."""
    down, across = pad(field[0, ..., :-1, :], (0, 0, 1, 1)), pad(field[1, ..., :-1], (1, 1))
    return down.diff(dim=-2) + across.diff(dim=-1)


def magnitude(field: Tensor) -> Tensor:
    """The length of the field at each pixel, over both directions and all channels."""
    squares = field.square().sum(0).sum(1, keepdim=True)
    return squares.clamp_min(torch.finfo(field.dtype).tiny ** 0.5).sqrt()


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
        moved = project(ahead + gradient(z + divergence(ahead)) / 8, weight)
        dual, ahead = moved, moved + momentum * (moved - dual)
    return z + divergence(dual), dual, ahead
