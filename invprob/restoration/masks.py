"""Which pixels of a caller's image are known."""

import warnings

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.support.arrays import white_parts
from invprob.support.checks import as_plane, as_real, sides
from invprob.support.constants import Constant
from invprob.support.errors import InputError, naming
from invprob.support.tensors import Array

_THE_RIGHT_WAY = "a mask is true (white) where a pixel is known, so invert it"


def known_pixels(
    values: Tensor, is_finite: bool, hidden: Tensor | None, mask: Array | None
) -> Tensor | None:
    """True where `values` (B, C, H, W) is finite, not `hidden`, and kept by `mask`; None if all."""
    known = None if hidden is None else ~hidden
    if not is_finite:
        known = values.isfinite() if known is None else known & values.isfinite()
    if mask is not None:
        kept = as_plane_of(mask, values.shape[2:], "the mask")
        plane = Constant(torch.tensor(kept.copy())[None, None]).like(values)
        _check_orientation(values, known, plane)
        known = plane if known is None else known & plane
    if known is None:
        return None
    has_some, has_all = torch.stack([known.any((2, 3)).all(), known.all()]).tolist()
    if not has_some:
        raise InputError("the image, or one of its channels, is all NaN, infinite or masked")
    return None if has_all else known.contiguous()


def as_plane_of(mask: Array, shape: tuple[int, ...], name: str) -> NDArray[np.bool_]:
    levels = as_real(mask, name)
    plane = as_plane(levels[None] if levels.ndim == 1 else levels, name)
    with naming(name):
        kept = white_parts(plane.cpu().numpy())
    if kept.shape != shape:
        remedy = "transpose it" if kept.shape == shape[::-1] else "they must match"
        raise InputError(f"{name} is {sides(kept.shape)} and the image {sides(shape)}; {remedy}")
    return kept


def _check_orientation(values: Tensor, usable: Tensor | None, kept: Tensor) -> None:
    """NumPy, scikit-image and astronomers mark the bad pixels, and we mark the good ones."""

    def spread(planes: Tensor, where: Tensor) -> Tensor:
        most, least = planes.where(where, -torch.inf), planes.where(where, torch.inf)
        return (most.amax((2, 3)) - least.amin((2, 3))).max()

    pairs = (kept[:, :, 1:] & kept[:, :, :-1]).sum().maximum((kept[..., 1:] & kept[..., :-1]).sum())
    overlap = (kept if usable is None else usable & kept).any()
    figures = (
        overlap,
        kept.sum(),
        pairs,
        spread(values, kept) == 0,
        spread(values[:1, :1], ~kept) > 0,
    )
    has_overlap, count, beside_another, is_plain, drops_detail = torch.stack(figures).tolist()
    if usable is not None and not has_overlap:
        raise InputError(f"the mask keeps only the missing pixels; {_THE_RIGHT_WAY}")
    # Where what is dropped is blank or NaN, the mask is plainly right.
    if not drops_detail:
        return
    if count > 1 and is_plain:
        doubt = "pixels of a single colour"
    elif count < 0.1 * kept.numel() and beside_another > 0.7 * count:
        doubt = f"a few patches, {count / kept.numel():.1%} of the picture"
    else:
        return
    warnings.warn(f"the mask keeps only {doubt}; {_THE_RIGHT_WAY} if need be", stacklevel=5)
