"""The lights of a night scene, which an estimated kernel cannot restore.

They are so much brighter than their surroundings that the kernel's slight error rings across the
picture, and a camera compresses their glow before it clips it. So they stay as they were taken.
"""

from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

# A night scene's median is below the first level, and its lamps are what lies above the second.
_NIGHT, _LAMP = 0.25, 0.75
# At least this share of a lamp is clipped. Of sunlit things before a dark ground, far less is.
_LEAST_CLIPPED = 0.3
_GLOW = 3


def lamps(y: Tensor) -> Tensor | None:
    """Where they are, with their glow; None unless the picture is dark and has clipped lights."""
    sample = y[..., ::3, ::3]
    brightest = sample.amax(1)
    are_lamps = (brightest > 0.98).sum() > _LEAST_CLIPPED * (brightest > _LAMP).sum() + 2
    if not are_lamps or sample.mean(1).median() > _NIGHT:
        return None
    return _widened((y.amax(1, keepdim=True) > _LAMP).to(y.dtype), _GLOW) > 0


def with_lamps_as_taken(x: Tensor, as_taken: Tensor, left_out: Tensor) -> Tensor:
    """`x`, fading to the picture as it was taken wherever that was left out."""
    weights = _widened(left_out.any(1, keepdim=True).to(x.dtype), _GLOW)
    return x.lerp(as_taken, avg_pool2d(weights, 2 * _GLOW + 1, 1, _GLOW, count_include_pad=False))


def _widened(mask: Tensor, radius: int) -> Tensor:
    taller = max_pool2d(mask, (2 * radius + 1, 1), 1, (radius, 0))
    return max_pool2d(taller, (1, 2 * radius + 1), 1, (0, radius))
