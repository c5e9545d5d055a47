"""The lights of a night scene, which are restored apart from the rest.

They are so much brighter than their surroundings that the slightest error in the kernel or the
solve rings across the picture. So the scene is restored without them. They are then fitted as light
that is added to it, which cannot be negative and so cannot ring (after Whyte, Sivic and Zisserman,
"Deblurring Shaken and Partially Saturated Images", 2014).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from invprob.operators.base import LinearOperator
from invprob.sensor.light import Light
from invprob.support.windows import Window

# A night scene's median is below the first level, and its lamps are what lies above the second.
_NIGHT, _LAMP = 0.25, 0.75
_CLIPPED = 0.98
# At least this share of a lamp is clipped. Of sunlit things before a dark ground, far less is.
_LEAST_CLIPPED, _LEAST_CLIPPED_WITH_GLOW = 0.3, 0.08
_GLOW = 3
# A small lamp's trail and glow cover less than the kernel would, with this added to its sides.
_MARGIN, _MARGIN_IF_ESTIMATED = 24, 12
# Richardson–Lucy's steps, and the power that lengthens each.
_STEPS, _HASTE = 40, 1.8
# A point may shine only if this share of its trail was left out as a lamp.
_LEAST_OF_TRAIL = 0.8
# Added to both sides of Richardson–Lucy's ratio, so that noise in the dark does not rule it.
_PEDESTAL = 0.02


@dataclass(frozen=True)
class Lamps:
    """The picture as it was `taken`, and where its lamps are to be `fitted` or `kept` as taken."""

    taken: Tensor
    fitted: Tensor
    kept: Tensor

    def within(self, window: Window) -> "Lamps":
        return Lamps(*(part[(..., *window)] for part in (self.taken, self.fitted, self.kept)))

    def added_to(self, scene: Tensor, A: LinearOperator, light: Light) -> Tensor:
        """`scene`, in linear light, with what A needs to give the fitted lamps as they were taken.

        A clipped pixel asks only for at least white.
        """
        if not self.fitted.any():
            return scene
        taken, where = light.to_linear(self.taken), self.fitted.to(scene.dtype)
        coverage = A.adjoint(torch.ones_like(where)).clamp_min(1e-3)
        behind = A(scene).clamp_min(0) + _PEDESTAL
        wanted = torch.where(self.fitted, taken + _PEDESTAL, behind)
        may_shine = A.adjoint(where) > _LEAST_OF_TRAIL * coverage
        added = (A.adjoint(wanted - behind) / coverage).clamp_min(0) * may_shine
        least_ratio = (taken > 0.95).to(taken.dtype)
        for _ in range(_STEPS):
            ratio = (wanted / (A(added).clamp_min(0) + behind)).maximum(least_ratio)
            added *= (A.adjoint(ratio - 1) / coverage + 1).clamp(0, 3) ** _HASTE
        return scene + added

    def kept_in(self, stored: Tensor) -> Tensor:
        """`stored`, fading to the picture as it was taken around the kept lamps."""
        if not self.kept.any():
            return stored
        weights = _widened(self.kept.to(stored.dtype))
        weights = avg_pool2d(weights, 2 * _GLOW + 1, 1, _GLOW, count_include_pad=False)
        return stored.lerp(self.taken, weights)


def find_lamps(y: Tensor, kernel_shape: tuple[int, ...], is_estimated: bool) -> Lamps | None:
    """None unless the picture is dark and has clipped lights.

    Only small lamps are fitted. Other bright things, such as signs and windows, are restored with
    the scene; or kept if the kernel is estimated, as its error would draw outlines around them.
    """
    sample = y[..., ::3, ::3]
    brightest = sample.amax(1)
    are_lamps = (brightest > _CLIPPED).sum() > _LEAST_CLIPPED * (brightest > _LAMP).sum() + 2
    # Values above white were not clipped.
    if not are_lamps or sample.mean(1).median() > _NIGHT or y.max() > 1.001:
        return None
    lit = _widened((y.amax(1, keepdim=True) > _LAMP).to(y.dtype)) > 0
    if lit.all():
        return None
    margin = _MARGIN_IF_ESTIMATED if is_estimated else _MARGIN
    largest = math.prod(side + margin for side in kernel_shape)
    fitted = _small_lamps(lit, y.amax(1) > _CLIPPED, largest)
    if not is_estimated and not fitted.any():
        return None
    return Lamps(y, fitted, lit & ~fitted & is_estimated)


def _small_lamps(lit: Tensor, clipped: Tensor, largest: int) -> Tensor:
    """The connected parts of `lit` that are clipped, and have fewer pixels than `largest`."""
    from scipy import ndimage

    labels = torch.from_numpy(ndimage.label(lit[0, 0].cpu().numpy())[0]).flatten()
    areas = labels.bincount()
    clipped_areas = labels[clipped.cpu().flatten()].bincount(minlength=len(areas))
    is_lamp = (areas < largest) & (clipped_areas > _LEAST_CLIPPED_WITH_GLOW * areas)
    return is_lamp[labels].to(lit.device).view_as(lit)


def _widened(mask: Tensor) -> Tensor:
    taller = max_pool2d(mask, (2 * _GLOW + 1, 1), 1, (_GLOW, 0))
    return max_pool2d(taller, (1, 2 * _GLOW + 1), 1, (0, _GLOW))
