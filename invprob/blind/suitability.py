"""Whether a kernel that the caller gave plainly does not fit the picture."""

from torch import Tensor

from invprob.blind import shapes
from invprob.blind.cartoon import evidence
from invprob.blind.photograph import Photograph

# The kernel is tried on a patch of this side, at the scale at which it has at most this spread.
_SIDE, _SPREAD = 128, 3.5
# In the units of `evidence`. Noise, JPEG and clipped lights can make the right kernel lose a
# little, so only a clear loss counts.
_SURELY_RIGHT, _SURELY_WRONG, _CLEAR_LEAD = 0.22, -0.5, 0.2

MISFIT = "the kernel does not fit the picture, which may ring; check its size, or leave it out"
MIRRORED = "the kernel's mirror image fits the picture much better; check the sign of its angle"
TURNED = "the kernel fits the picture much better when it is turned by 180°"


def doubts_about(kernel: Tensor, y: Tensor) -> list[str]:
    """A sentence for the user if `kernel` (h, w) is plainly not the blur of `y` (1, C, H, W)."""
    kernel = kernel.detach().float().cpu()
    if kernel.ndim != 2 or kernel.min() < 0 or min(y.shape[2:]) < max(_SIDE, 3 * max(kernel.shape)):
        return []
    reduction = max(1, shapes.spread(kernel) / _SPREAD)
    kernel = shapes.pruned(shapes.thresholded(shapes.zoomed(kernel, 1 / reduction), 0.05))
    patch = Photograph(y).patches(reduction, _SIDE, 1)
    if evidence(patch, False, [kernel]) > _SURELY_RIGHT:
        return []
    rivals = [kernel, kernel.flip(0), kernel.flip(1), kernel.flip(0, 1)]
    best = evidence(patch, False, rivals).maximum(evidence(patch, True, rivals))
    given, *mirrored, turned = best.tolist()
    if max(turned, *mirrored) > max(given, -0.1) + _CLEAR_LEAD:
        return [TURNED if turned > max(mirrored) else MIRRORED]
    is_clipped = bool(((y < 0.01) | (y > 0.98)).float().mean() > 0.02)
    return [MISFIT] if given < _SURELY_WRONG and not is_clipped else []
