"""The blur of a photograph, and whether it should be undone."""

from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.blind import shapes, verdicts
from invprob.blind.field import Survey, Varying
from invprob.blind.paths import cepstra_of
from invprob.blind.photograph import LEAST_SIDE, Photograph
from invprob.blind.search import Search
from invprob.blind.sharpness import sharpness_features
from invprob.blind.verdicts import Refusal, Verdict, predicted
from invprob.operators.field import KernelField

# A picture with a side under the first number has too few cells for a field. If a sharp one is
# forced, it gets the second as its error, or confidence blending would leave it as it is.
_FOR_FIELD, _FORCED_ERROR, _POINT = 160, 0.02, shapes.point().double()


@dataclass(frozen=True)
class KernelEstimate:
    """A blur as `deblur` takes it, and what to make of it.

    `verdict` is "uneven" where the blur varies and was not found, and "unclear" where there is too
    little to go on. `reason` is a sentence for the user, if one is needed. `kernel` is the best
    single one, whatever the verdict, and [[1.]] if none was sought. `field` is there if it serves
    better. `error` is the `kernel_error` to restore with.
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

    Pixels where `known` (H, W) is false are ignored, and all others must be finite. `size` is an
    upper bound on the kernel's side. With `force`, any blur that is found is accepted. With
    `may_vary`, it may be a field.
    """
    side = size or max(y.shape[2:])
    if min(y.shape[2:]) < LEAST_SIDE or (known is not None and known.sum() < LEAST_SIDE**2):
        return _refused(Refusal.TOO_SMALL)
    cepstra = cepstra_of(photo := Photograph(y, known))
    if (features := sharpness_features(photo, cepstra)) is None:
        return _refused(Refusal.FEATURELESS)
    if verdicts.is_sharp("at sight", features) and not force:
        return _refused(Refusal.SHARP)
    if side < 3:
        return _refused(Refusal.NOT_FOUND)
    found = Search(photo, cepstra, (side - 1) // 2)
    cells = Survey(photo, found.rivals[0])
    features |= verdicts.features_of(found, cells, photo.side)
    kernel = verdicts.best_rival(found, features).double()
    kernel, error = kernel / kernel.sum(), verdicts.kernel_error(features)
    if (is_sharp := verdicts.is_sharp("after search", features)) and not force:
        return _refused(Refusal.SHARP, kernel)
    serves = force or predicted("kernel's gain", features) >= verdicts.LEAST_GAIN
    is_uneven = predicted("field's promise", features) > verdicts.LEAST_PROMISE
    if (is_uneven or not serves) and may_vary and not is_sharp and min(photo.shape) >= _FOR_FIELD:
        varying = Varying(photo, found, cells)
        gain = predicted("field's lead" if serves else "field's gain", features | varying.features)
        if gain >= verdicts.LEAST_LEAD and 1 < max(varying.field.kernels.shape[2:]) <= side:
            error = max(error, verdicts.USUAL_ERROR)
            return KernelEstimate(kernel, "blurred", varying.described(), error, varying.field)
    if serves and kernel.numel() > 1:
        return KernelEstimate(kernel, "blurred", "", _FORCED_ERROR if is_sharp else error)
    return _refused(Refusal.UNEVEN if is_uneven else Refusal.NOT_FOUND, kernel)


def _refused(refusal: Refusal, kernel: Tensor = _POINT) -> KernelEstimate:
    return KernelEstimate(kernel, refusal.verdict, refusal.reason, 0.0)
