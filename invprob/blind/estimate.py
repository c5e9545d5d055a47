"""The kernel of a photograph, and whether it should be trusted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.blind import shapes, verdicts
from invprob.blind.examination import Examination, examine
from invprob.blind.sharpness import MIN_SIDE, sharpness_features
from invprob.blind.verdicts import Refusal, Verdict
from invprob.support.checks import check_batch, check_count
from invprob.support.errors import InputError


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
    contest = Contest(y, usable)
    if (sharpness := sharpness_features(contest)) is None:
        return _refused(Refusal.FEATURELESS)
    chance = verdicts.chance_at_sight(sharpness)
    if chance > verdicts.SHARP_AT_SIGHT and not force:
        return _refused(Refusal.SHARP)
    if largest == 0:
        return _refused(Refusal.NOT_FOUND)
    return _judged(examine(contest, largest, verdicts.merit), picture_features(sharpness, chance))


def picture_features(sharpness: dict[str, float], chance: float) -> dict[str, float]:
    return {**sharpness, "chance of sharp": chance}


def _judged(found: Examination, of_picture: dict[str, float]) -> KernelEstimate:
    features, kernel = found.features | of_picture, found.kernel.double()
    gain, agreement = verdicts.probable_gain(features), features["agreement"]
    refusal, chance = None, verdicts.chance_after_search(features)
    if chance > verdicts.SHARP_AFTER_SEARCH:
        refusal = Refusal.SHARP
    elif (chance + features["chance of sharp"]) / 2 > verdicts.MAYBE_SHARP:
        refusal = Refusal.NOT_FOUND
    elif gain < verdicts.LEAST_GAIN or kernel.numel() == 1:
        refusal = Refusal.UNEVEN if agreement < verdicts.EVEN_AGREEMENT else Refusal.NOT_FOUND
    verdict, reason = (refusal.verdict, refusal.reason) if refusal else ("blurred", "")
    error = verdicts.probable_error(features)
    return KernelEstimate(kernel / kernel.sum(), verdict, reason, error, gain, agreement)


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
