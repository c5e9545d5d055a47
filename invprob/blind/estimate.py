"""The kernel of a photograph, and whether it should be trusted."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from invprob._errors import InputError
from invprob._tensors import check_batch, check_count
from invprob.blind import shapes
from invprob.blind.alternation import FINE, refine
from invprob.blind.evidence import gains
from invprob.blind.search import search
from invprob.blind.views import Photograph

MIN_SIDE = 32


@dataclass(frozen=True)
class KernelEstimate:
    """A kernel as `deblur` takes it, and what to make of it.

    `verdict` is "uneven" where no single kernel explains the picture, and "unclear" where there
    is too little to go on. `reason` is a sentence for the user, empty for "blurred". `error` is
    how wrong the kernel probably is, relative to its own size.
    """

    kernel: Tensor
    verdict: Literal["blurred", "sharp", "uneven", "unclear"]
    reason: str
    error: float


@torch.no_grad()
def find_kernel(y: Tensor, known: Tensor | None = None, size: int | None = None) -> KernelEstimate:
    """Estimate the blur of one picture (1, C, H, W), of nominal range [0, 1].

    Pixels where `known` (H, W) is false are ignored. `size` is an upper bound on the kernel's side.
    """
    check_batch(y, "the picture")
    if len(y) != 1:
        raise InputError(f"a kernel is found for one picture at a time, not for {len(y)}")
    largest = (max(y.shape[2:]) if size is None else check_count(size, "size") - 1) // 2
    usable = y[0].isfinite().all(0)
    if known is not None:
        usable &= known.to(y.device)
    if min(y.shape[2:]) < MIN_SIDE or usable.sum() < MIN_SIDE**2:
        reason = "The picture is too small to show its blur."
        return KernelEstimate(shapes.point().double(), "unclear", reason, 0.0)
    photos = [Photograph(y, usable, gamma) for gamma in (1.0, 2.2)]
    kernel, reduction = search(photos[0], largest)
    views = [photo.view(reduction, shapes.radius(kernel)) for photo in photos]
    view = max(views, key=lambda view: gains(view, [kernel])[0])
    kernel = refine(view, kernel, shapes.radius(kernel) + 4, FINE)
    if gains(view, [kernel])[0] < 0.2 or shapes.spread(kernel) * reduction < 1:
        return KernelEstimate(shapes.point().double(), "sharp", "The picture is sharp.", 0.0)
    kernel = shapes.pruned(shapes.zoomed(kernel, reduction), 0, 0)
    return KernelEstimate(shapes.framed(kernel.double(), 0, largest), "blurred", "", 0.1)
