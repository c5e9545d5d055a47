"""The trails of small lights, which are pictures of the kernel (Hu, Cho, Wang and Yang, 2014)."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from invprob.blind import shapes
from invprob.blind.kernels import Planes

# Longer or thicker trails are found in a smaller copy of the picture.
_REACH = 12
_THICKNESS = 5
_MIN_SPREAD = 1.8
# How far a trail must stand out from the variation around it.
_MIN_CONTRAST = 3.5
_MIN_ALIKE = 3


def repeated_streak(grey: Tensor) -> Tensor | None:
    """A thin, bright shape that stands alone in at least three places of `grey` (h, w)."""
    pixels = grey.cpu().numpy()
    thin = pixels - ndimage.grey_opening(pixels, _THICKNESS)
    found = []
    for row, column in _lone_peaks(thin):
        window = np.s_[row - _REACH : row + _REACH + 1, column - _REACH : column + _REACH + 1]
        if streak := _streak(pixels[window], thin[window]):
            found.append(streak)
    clearest = [kernel for _, kernel in sorted(found, key=lambda streak: -streak[0])[:5]]
    votes = [sum(shapes.similarity(a, b) > 0.88 for b in clearest) for a in clearest]
    return clearest[votes.index(max(votes))] if max(votes, default=0) >= _MIN_ALIKE else None


def _lone_peaks(thin: Planes) -> list[list[int]]:
    is_peak = (thin == ndimage.maximum_filter(thin, _REACH + 1)) & (thin > 0)
    places = np.argwhere(is_peak[_REACH:-_REACH, _REACH:-_REACH]) + _REACH
    clutter = ndimage.uniform_filter(thin, 2 * _REACH + 1) + 0.2 * thin.mean()
    order = np.argsort(-thin[tuple(places.T)] / clutter[tuple(places.T)], kind="stable")
    peaks: list[list[int]] = places[order[:24]].tolist()
    return peaks


def _streak(patch: Planes, thin: Planes) -> tuple[float, Tensor] | None:
    """The contrast and shape of the trail through the middle of `patch`, if it is clear."""
    peak = thin[_REACH, _REACH]
    labels, _ = ndimage.label(thin > 0.12 * peak, np.ones((3, 3)))
    trail = labels == labels[_REACH, _REACH]
    if trail.sum() > trail[1:-1, 1:-1].sum() or np.ptp(trail.nonzero(), axis=1).max() < 5:
        return None
    around = ndimage.binary_dilation(trail, iterations=4) & ~ndimage.binary_dilation(trail)
    contrast = float(thin[trail].mean() / (patch[around].std() + 0.02 * peak))
    kernel = shapes.pruned(torch.from_numpy((thin - 0.06 * peak) * trail), 0, 0)
    is_clear = contrast > _MIN_CONTRAST and shapes.spread(kernel) > _MIN_SPREAD
    return (contrast, kernel) if is_clear else None
