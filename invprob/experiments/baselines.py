"""What a recovery is compared with."""

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.kernels import cubic
from invprob.operators.radon import Radon
from invprob.support.errors import InputError


def baseline(
    name: str, A: LinearOperator, y: Tensor, scale: int, signed: bool, eps: float
) -> Tensor:
    """`signed` takes the measurements to be of the image on [−1, 1], so A†y starts from grey."""
    if name == "observed":
        return y
    if name == "fbp":
        if not isinstance(A, Radon):
            raise InputError(f"the baseline fbp needs a Radon, not a {type(A).__name__}")
        return A.fbp(y)
    if name == "pinv":
        start = torch.full_like(A.adjoint(y), 0.5 * signed)
        return start + A.pinv(y - A(start), eps)
    down, across = (
        cubic_weights(few, many, scale if name == "aligned-bicubic" else None).to(y)
        for few, many in zip(y.shape[2:], A.in_shape, strict=True)
    )
    return down @ y @ across.T


def cubic_weights(few: int, many: int, scale: int | None) -> Tensor:
    """Keys's interpolation with mirrored edges: as MATLAB resizes, or with sample i on scale·i."""
    pixels = torch.arange(many, dtype=torch.float64)
    positions = pixels / scale if scale else (pixels + 0.5) * few / many - 0.5
    nodes = positions.floor()[:, None] + torch.arange(-1, 3)
    folded = nodes.long() % (2 * few)
    sources = torch.minimum(folded, 2 * few - 1 - folded)
    return pixels.new_zeros(many, few).scatter_add(1, sources, cubic(positions[:, None] - nodes))
