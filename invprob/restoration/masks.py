"""Which pixels of a caller's image are known."""

import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.support.arrays import white_parts
from invprob.support.checks import as_plane, as_real, sides
from invprob.support.errors import InputError, naming
from invprob.support.tensors import Array

_THE_RIGHT_WAY = "a mask is true (white) where a pixel is known, so invert it"


def known_pixels(values: Tensor, hidden: Tensor | None, mask: Array | None) -> Tensor | None:
    """True where `values` (B, C, H, W) is finite, not `hidden`, and kept by `mask`; None if all."""
    known = None if hidden is None else ~hidden
    if not torch.stack(values.aminmax()).isfinite().all():
        known = values.isfinite() if known is None else known & values.isfinite()
    if mask is not None:
        kept = as_plane_of(mask, values.shape[2:], "the mask")
        _check_orientation(
            values.cpu().numpy(), None if known is None else known.cpu().numpy(), kept
        )
        plane = torch.tensor(kept.copy(), device=values.device)[None, None]
        known = plane if known is None else known & plane
    if known is not None and not known.any((2, 3)).all():
        raise InputError("the image, or one of its channels, is all NaN, infinite or masked")
    return None if known is None or known.all() else known.contiguous()


def as_plane_of(mask: Array, shape: tuple[int, ...], name: str) -> NDArray[np.bool_]:
    levels = as_real(mask, name)
    plane = as_plane(levels[None] if levels.ndim == 1 else levels, name)
    with naming(name):
        kept = white_parts(plane.cpu().numpy())
    if kept.shape != shape:
        remedy = "transpose it" if kept.shape == shape[::-1] else "they must match"
        raise InputError(f"{name} is {sides(kept.shape)} and the image {sides(shape)}; {remedy}")
    return kept


def _check_orientation(
    values: NDArray[Any], usable: NDArray[np.bool_] | None, kept: NDArray[np.bool_]
) -> None:
    """NumPy, scikit-image and astronomers mark the bad pixels, and we mark the good ones."""
    if usable is not None and not usable[..., kept].any():
        raise InputError(f"the mask keeps only the missing pixels; {_THE_RIGHT_WAY}")
    # Where what is dropped is blank or NaN, the mask is plainly right.
    if kept.all() or not np.ptp(values[0, 0][~kept]) > 0:
        return
    beside_another = max((kept[:, 1:] & kept[:, :-1]).sum(), (kept[1:] & kept[:-1]).sum())
    if kept.sum() > 1 and not np.ptp(values[..., kept], axis=-1).any():
        doubt = "pixels of a single colour"
    elif kept.mean() < 0.1 and beside_another > 0.7 * kept.sum():
        doubt = f"a few patches, {kept.mean():.1%} of the picture"
    else:
        return
    warnings.warn(f"the mask keeps only {doubt}; {_THE_RIGHT_WAY} if need be", stacklevel=5)
