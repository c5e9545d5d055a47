"""Restoring one part of a picture, and blending it into the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from invprob.restoration.masks import as_plane_of
from invprob.restoration.model import Observation
from invprob.restoration.steps import Transformed, then
from invprob.support.checks import as_real, sides
from invprob.support.errors import InputError
from invprob.support.tensors import Array
from invprob.support.windows import Window

# A blur cannot be found in less, so a smaller region is seen together with its surroundings.
LEAST_SIDE = 96
# The result fades in over this many pixels, or over this share of a small region's depth.
_FADE, _FADE_SHARE = 10.0, 0.25


@dataclass(frozen=True)
class Region:
    """The pixels `inside` (H, W) may change.

    They are restored from `window`, and there only from the pixels that are `used`, since the rest
    may be blurred differently. `weights` are the result's, over the window.
    """

    inside: Tensor
    window: Window
    used: Tensor
    weights: Tensor

    @classmethod
    def of(cls, region: Array, shape: Sequence[int], least_side: int = LEAST_SIDE) -> Self:
        """From a mask, or from (top, left, height, width)."""
        inside = _as_mask(region, (shape[0], shape[1]))
        (box,) = ndimage.find_objects(inside.view(np.uint8))
        window = tuple(_widened(*pair, least_side) for pair in zip(box, shape, strict=True))
        used = inside[window] | (inside.sum() < least_side**2 or window != box)
        # The picture's own edge needs no fade, so the distance is to pixels that it has.
        around = tuple(slice(max(span.start - 1, 0), span.stop + 1) for span in window)
        depth = np.full(inside.shape, np.inf, np.float32)
        if not inside.all():
            depth[around] = ndimage.distance_transform_edt(inside[around])
        fade = np.clip(_FADE_SHARE * depth[window].max(), 1, _FADE)
        weights = np.sin(np.pi / 2 * np.minimum(depth[window] / fade, 1)) ** 2
        tensors = (torch.from_numpy(array) for array in (used, weights))
        return cls(torch.from_numpy(inside), window, *tensors)

    def cut(self, item: Observation) -> Transformed:
        """A copy of the window, whose result is blended into the picture."""
        part, blur, old = item.within(self.window), item.degradation, item.within(self.window)
        blur = blur if blur.is_estimated else blur.within(self.window, item.y.shape)
        part = replace(part, y=part.y.clone(memory_format=torch.contiguous_format))
        part = part.with_model(degradation=blur).leaving_out(
            ~self.used.to(part.y.device)[None, None]
        )

        def blended(x: Tensor) -> Tensor:
            weights = self.weights.to(x)
            old.y.lerp_(x, weights if old.known is None else weights.where(old.known, 1))
            return item.y

        return then(part, blended)


def _as_mask(region: Any, shape: tuple[int, int]) -> NDArray[np.bool_]:
    if np.ndim(region) != 1 or (1 in shape and len(region) != 4):
        if not as_real(region, "the region").any():
            raise InputError("the region is empty; it is true (white) where the blur is undone")
        return as_plane_of(region, shape, "the region").copy()
    box = region.tolist() if hasattr(region, "tolist") else list(region)
    if len(box) != 4 or not all(isinstance(n, Integral) for n in box) or min(box[2:]) < 1:
        raise InputError(
            f"the region must be a mask, or (top, left, height, width) in whole pixels with a "
            f"positive height and width; not {tuple(box[:5])}"
        )
    inside, (top, left, height, width) = np.zeros(shape, bool), box
    if min(top, left) < 0 or top + height > shape[0] or left + width > shape[1]:
        raise InputError(
            f"the region {top},{left},{height},{width} (top, left, height, width) reaches beyond "
            f"the picture, whose height and width are {sides(shape)}; move it inside"
        )
    inside[top : top + height, left : left + width] = True
    return inside


def _widened(span: slice, length: int, least: int) -> slice:
    side = min(max(span.stop - span.start, least), length)
    start = min(max((span.start + span.stop - side) // 2, 0), length - side)
    return slice(start, start + side)
