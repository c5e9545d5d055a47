"""Whether a kernel that the caller gave plainly does not fit the picture."""

import torch
from torch import Tensor

from invprob.blind import shapes
from invprob.blind.steps import Job, improved
from invprob.blind.views import Photograph

# The kernel is tried on a picture of at least this side, reduced until it spans at most so much.
_SIDE, _SPAN = 128, 20
# In the units of `Judged.distance`. The network's judgement is rough, so only a clear case counts.
_SURELY_RIGHT, _SURELY_WRONG, _CLEAR_LEAD = -2.5, -1.4, 1.0

MISFIT = "the kernel does not fit the picture, which may ring; check its size, or leave it out"
MIRRORED = "the kernel's mirror image fits the picture much better; check the sign of its angle"
TURNED = "the kernel fits the picture much better when it is turned by 180°"


def doubts_about(kernel: Tensor, y: Tensor) -> list[str]:
    """A sentence for the user if `kernel` (h, w) is plainly not the blur of `y` (1, C, H, W)."""
    kernel = kernel.detach().float().cpu()
    if kernel.ndim != 2 or kernel.min() < 0 or min(y.shape[2:]) < max(_SIDE, 3 * max(kernel.shape)):
        return []
    reduction = max(1, shapes.span(kernel) / _SPAN)
    kernel = shapes.zoomed(shapes.pruned(kernel, 0, 0), 1 / reduction)
    photo = Photograph(y, torch.ones(y.shape[2:], dtype=torch.bool, device=y.device))
    patches = photo.patches(reduction, 2)
    [given] = improved([Job(patches, [kernel], 1)])
    if given.distance < _SURELY_RIGHT:
        return []
    rivals = kernel.flip(0), kernel.flip(1), kernel.flip(0, 1)
    *mirrored, turned = (each.distance for each in improved([Job(patches, [k], 1) for k in rivals]))
    if min(turned, *mirrored) < given.distance - _CLEAR_LEAD:
        return [TURNED if turned < min(mirrored) else MIRRORED]
    return [MISFIT] if given.distance > _SURELY_WRONG and given.benefit < 0 else []
