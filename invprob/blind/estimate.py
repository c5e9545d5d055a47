"""The kernel of a photograph, and whether it should be trusted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.blind import shapes
from invprob.blind.alternation import FINE, refine
from invprob.blind.search import Search, working_area
from invprob.blind.sharpness import MIN_SIDE, measure_sharpness
from invprob.blind.verdicts import (
    Refusal,
    Verdict,
    measure_support,
    probable_error,
    refusal_at_sight,
    refusal_of,
)
from invprob.blind.views import CAMERA_GAMMA, Photograph
from invprob.support.checks import check_batch, check_count
from invprob.support.errors import InputError

# Few lenses are sharp to the pixel on a larger sensor, so sharpness is judged at about this side.
_VIEWING_SIDE = 2500


@dataclass(frozen=True)
class KernelEstimate:
    """A kernel as `deblur` takes it, and what to make of it.

    `verdict` is "uneven" where no single kernel explains the picture, and "unclear" where there
    is too little to go on. Unless it is "blurred", `reason` is a sentence for the user. `kernel`
    is the best that was found, whatever the verdict, and [[1.]] if none was sought. `error` is how
    wrong it probably is, relative to its own norm. `gain` is the dB that restoring should bring,
    and `agreement` how alike the kernel is in the picture's quarters, from 0 to 1.
    """

    kernel: Tensor
    verdict: Verdict
    reason: str
    error: float
    gain: float = 0.0
    agreement: float = 1.0


@torch.no_grad()
def find_kernel(
    y: Tensor, known: Tensor | None = None, size: int | None = None, force: bool = False
) -> KernelEstimate:
    """Estimate the blur of one picture (1, C, H, W), in stored values of nominal range [0, 1].

    Pixels where `known` (H, W) is false are ignored. `size` is an upper bound on the kernel's side.
    With `force`, a kernel is sought even in a picture that looks sharp.
    """
    usable = _usable_pixels(y, known)
    largest = ((max(y.shape[2:]) if size is None else check_count(size, "size")) - 1) // 2
    if min(y.shape[2:]) < MIN_SIDE or usable.sum() < MIN_SIDE**2:
        return _refused(Refusal.TOO_SMALL)
    stored = Photograph(y, usable, 1.0)
    viewing = max(1, min(round(stored.side / _VIEWING_SIDE), min(stored.shape) // MIN_SIDE))
    sharpness = measure_sharpness(stored.reduced(viewing))
    refusal = refusal_at_sight(stored, sharpness)
    if refusal and (not force or refusal is Refusal.FEATURELESS):
        return _refused(refusal)
    if largest == 0:
        return _refused(Refusal.NOT_FOUND)

    linear, levelled = Photograph(y, usable, CAMERA_GAMMA), stored.levelled()
    best, reduction = Search(linear, levelled, largest).run()
    # Levelling helps to find a kernel but biases it a little, so it stays only for clipped lights.
    photo = stored if best.photo is levelled and stored.clipped_share < 0.002 else best.photo
    reach = shapes.radius(best.kernel)
    view = photo.view(reduction, reach, working_area(reach, 480))
    limit = min(reach + 2, max(1, round(largest / reduction)))
    kernel = refine(view, best.kernel, limit, FINE, best.is_round)
    kernel = shapes.centred(shapes.zoomed(kernel, reduction), largest)

    support = measure_support(best.photo, kernel)
    as_viewed = shapes.zoomed(kernel, 1 / viewing), stored.side / viewing
    refusal = refusal or refusal_of(*as_viewed, sharpness, support, best.is_streak)
    has_clipped_trails = best.is_streak and stored.clipped_share > 5e-4
    error = probable_error(support, y.shape[1] > 1, has_clipped_trails)
    kernel = kernel.double() / kernel.double().sum()
    if refusal:
        return KernelEstimate(kernel, refusal.verdict, refusal.reason, error, 0, support.agreement)
    return KernelEstimate(kernel, "blurred", "", error, agreement=support.agreement)


def _usable_pixels(y: Tensor, known: Tensor | None) -> Tensor:
    check_batch(y, "the picture")
    if len(y) != 1:
        raise InputError(f"a kernel is found for one picture at a time, not for {len(y)}")
    usable = y[0].sum(0).isfinite()
    if known is None:
        return usable
    if known.shape != usable.shape or known.dtype != torch.bool:
        raise InputError(
            f"known is {known.dtype} of shape {tuple(known.shape)}; "
            f"expected torch.bool of shape {tuple(usable.shape)}"
        )
    return usable & known.to(y.device)


def _refused(refusal: Refusal) -> KernelEstimate:
    return KernelEstimate(shapes.point().double(), refusal.verdict, refusal.reason, 0.0)
