"""The blur of a photograph, and whether it should be undone."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from invprob.blind import shapes, verdicts
from invprob.blind.examination import Examination, examine, field_features
from invprob.blind.field.search import OWN, PATH, SHARP, Finding, search_field
from invprob.blind.search import LEAST_SIDE, cepstra_of
from invprob.blind.sharpness import sharpness_features
from invprob.blind.verdicts import Forecast, Refusal, Verdict
from invprob.blind.views import Photograph
from invprob.operators.field import KernelField
from invprob.support.checks import check_batch, check_count
from invprob.support.errors import InputError

# A smaller picture has too few cells for a field.
_LEAST_SIDE_FOR_FIELD = 160


@dataclass(frozen=True)
class KernelEstimate:
    """A blur as `deblur` takes it, and what to make of it.

    `verdict` is "uneven" where the blur varies and was not found, and "unclear" where there is too
    little to go on. `reason` is a sentence for the user, if one is needed. `kernel` is the best
    single one, whatever the verdict, and [[1.]] if none was sought. `field` is there if it serves
    better. `error` is how wrong the one to be used probably is, relative to its own norm.
    """

    kernel: Tensor
    verdict: Verdict
    reason: str
    error: float
    field: KernelField | None = None


@torch.no_grad()
def find_kernel(
    y: Tensor,
    known: Tensor | None = None,
    size: int | None = None,
    force: bool = False,
    may_vary: bool = False,
) -> KernelEstimate:
    """Estimate the blur of one picture (1, C, H, W), in stored values of nominal range [0, 1].

    Pixels where `known` (H, W) is false are ignored. `size` is an upper bound on the kernel's side.
    With `force`, any blur that is found is accepted. With `may_vary`, it may be a field.
    """
    usable = _usable_pixels(y, known)
    side = max(y.shape[2:]) if size is None else check_count(size, "size")
    if min(y.shape[2:]) < LEAST_SIDE or usable.sum() < LEAST_SIDE**2:
        return _refused(Refusal.TOO_SMALL)
    photo = Photograph(y, usable)
    cepstra = cepstra_of(photo)
    if (sharpness := sharpness_features(photo, cepstra)) is None:
        return _refused(Refusal.FEATURELESS)
    chance = verdicts.chance_at_sight(sharpness)
    if chance > verdicts.SHARP_AT_SIGHT and not force:
        return _refused(Refusal.SHARP)
    if side < 3:
        return _refused(Refusal.NOT_FOUND)
    found = examine(photo, cepstra, (side - 1) // 2)
    features = found.features | sharpness | {"chance of sharp": chance}
    forecast = verdicts.forecast(features)
    if force:
        forecast = replace(forecast, sharp=0, gain=math.inf)
    if forecast.is_sharp:
        return _refused(Refusal.SHARP, found.kernel)
    has_room = may_vary and min(photo.shape) >= _LEAST_SIDE_FOR_FIELD
    return _best_of(photo, found, features, forecast, side if has_room else None)


def _best_of(
    photo: Photograph,
    found: Examination,
    features: dict[str, float],
    forecast: Forecast,
    field_side: int | None,
) -> KernelEstimate:
    """One kernel, a field, or nothing. `field_side` bounds a field's kernels; None forbids it."""
    kernel = _unit(found.kernel)
    if forecast.calls_for_field and field_side is not None:
        varying = search_field(photo, found.kernel, found.survey)
        features = features | field_features(varying, found)
        is_better = forecast.prefers_field(*verdicts.gain_and_lead_of_field(features))
        if is_better and max(varying.field.kernels.shape[2:]) <= field_side:
            error = verdicts.probable_error(features["field's distance"])
            return KernelEstimate(kernel, "blurred", _described(varying), error, varying.field)
    if forecast.kernel_serves and kernel.numel() > 1:
        return KernelEstimate(kernel, "blurred", "", verdicts.probable_error(features["distance"]))
    return _refused(Refusal.UNEVEN if forecast.seems_uneven else Refusal.NOT_FOUND, found.kernel)


def _described(found: Finding) -> str:
    rows, columns = found.field.kernels.shape[:2]
    parts = {PATH: "follows one camera path", OWN: "has its own blur", SHARP: "shows no blur"}
    shares = [(found.share(kind), words) for kind, words in parts.items()]
    told = ", ".join(f"{share:.0%} {words}" for share, words in shares if share)
    return f"The blur varies, so a field of {columns}×{rows} kernels was used: {told}."


def _usable_pixels(y: Tensor, known: Tensor | None) -> Tensor:
    check_batch(y, "the picture")
    if len(y) != 1:
        raise InputError(f"a kernel is found for one picture at a time, not for {len(y)}")
    is_finite = bool(y.sum().isfinite())
    usable = torch.ones_like(y[0, 0], dtype=torch.bool) if is_finite else y[0].sum(0).isfinite()
    if known is None:
        return usable
    if known.shape != usable.shape or known.dtype != torch.bool:
        raise InputError(
            f"known is {known.dtype} of shape {tuple(known.shape)}; "
            f"expected torch.bool of shape {tuple(usable.shape)}"
        )
    return usable & known.to(y.device)


def _refused(refusal: Refusal, kernel: Tensor | None = None) -> KernelEstimate:
    kernel = shapes.point() if kernel is None else kernel
    return KernelEstimate(_unit(kernel), refusal.verdict, refusal.reason, 0.0)


def _unit(kernel: Tensor) -> Tensor:
    return kernel.double() / kernel.double().sum()
