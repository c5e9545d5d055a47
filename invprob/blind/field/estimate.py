"""The field of a photograph, and whether it serves better than one kernel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.blind.estimate import KernelEstimate
from invprob.blind.field.local import PATH, SHARP, STROKE
from invprob.blind.field.search import Finding, search_field
from invprob.blind.views import CAMERA_GAMMA, Photograph
from invprob.operators.field import KernelField
from invprob.sensor.light import SRGB, STORED, Light

# A field is sought unless one kernel is accepted, and the picture's quarters agree on it so well.
_AGREED = 0.96
# A smaller picture has too few pieces.
_LEAST_SIDE = 160
# The least `evidence` for a field, and how many times that for an accepted single kernel it must
# be: a field has more freedom, so it fits a little better. benchmarks.fit_field fits both.
_LEAST_EVIDENCE, _LEAST_LEAD = 0.04, 1.33
# How wrong the kernels of a field usually are, as a share of their norm.
FIELD_ERROR = 0.3


@dataclass(frozen=True)
class FieldEstimate:
    """`light` is what was blurred, and `note` tells the user what was found."""

    field: KernelField
    light: Light
    note: str


@torch.no_grad()
def find_field(
    y: Tensor, known: Tensor | None, single: KernelEstimate, size: int | None, force: bool
) -> FieldEstimate | None:
    """None unless a field is better than both `single` and leaving the picture as it is.

    The other arguments are those of `find_kernel`, which gave `single`.
    """
    is_accepted = single.verdict == "blurred"
    is_settled = single.kernel.numel() == 1 or (is_accepted and single.agreement >= _AGREED)
    if is_settled or (single.verdict == "sharp" and not force) or min(y.shape[2:]) < _LEAST_SIDE:
        return None
    usable = y[0].sum(0).isfinite() & (True if known is None else known.to(y.device))
    found = search_field(
        *(Photograph(y, usable, g) for g in (CAMERA_GAMMA, 1.0)), kernel=single.kernel
    )
    by_field, by_single = evidence(found)
    if size is not None and max(found.field.kernels.shape[2:]) > size:
        return None
    lead = _LEAST_LEAD if is_accepted or force else 1.0
    if by_field < lead * by_single or (by_field < _LEAST_EVIDENCE and (is_accepted or not force)):
        return None
    return FieldEstimate(found.field, SRGB if found.is_linear else STORED, _described(found))


def evidence(found: Finding) -> tuple[float, float]:
    """How far the field, and the single kernel, lower Whittle's cost from that of no blur."""
    sharp = found.local.costs[SHARP, 0]
    return float((sharp - found.local.chosen_costs[0]).mean()), float(
        (sharp - found.single[0]).mean()
    )


def _described(found: Finding) -> str:
    rows, columns = found.field.kernels.shape[:2]
    parts = {PATH: "follows one camera path", STROKE: "has its own blur", SHARP: "shows no blur"}
    shares = [(found.local.share(kind), words) for kind, words in parts.items()]
    told = ", ".join(f"{share:.0%} {words}" for share, words in shares if share >= 0.005)
    return f"The blur varies, so a field of {columns}×{rows} kernels was used: {told}."
