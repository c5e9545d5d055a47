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
# The gain in dB is this linear function of `evidence`. `benchmarks/fit_field.py` fits it.
_GAIN = (-3.0, 70.0, 45.0)
# In dB: the least gain that is worth the risk, and the least lead over an accepted single kernel.
_LEAST_GAIN, _LEAST_LEAD = 0.8, 0.5
# How wrong the kernels of a field usually are, as a share of their norm.
FIELD_ERROR = 0.3


@dataclass(frozen=True)
class FieldEstimate:
    """`light` is what was blurred, and `gain` the dB that restoring should bring."""

    field: KernelField
    light: Light
    gain: float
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
    if is_settled or min(y.shape[2:]) < _LEAST_SIDE:
        return None
    usable = y[0].sum(0).isfinite() & (True if known is None else known.to(y.device))
    found = search_field(
        *(Photograph(y, usable, g) for g in (CAMERA_GAMMA, 1.0)), kernel=single.kernel
    )
    gain, by_single = (float(each @ torch.tensor(_GAIN)) for each in evidence(found))
    if size is not None and max(found.field.kernels.shape[2:]) > size:
        return None
    if gain < by_single + _LEAST_LEAD * is_accepted or not (force or gain >= _LEAST_GAIN):
        return None
    return FieldEstimate(found.field, SRGB if found.is_linear else STORED, gain, _described(found))


def evidence(found: Finding) -> Tensor:
    """(2, 3), for the field and the single kernel: 1, and how much each lowers the two costs."""
    lowered = found.local.costs[SHARP] - torch.stack([found.local.chosen_costs, found.single])
    return torch.cat([torch.ones(2, 1), lowered.mean(2)], 1)


def _described(found: Finding) -> str:
    rows, columns = found.field.kernels.shape[:2]
    parts = {PATH: "follows one camera path", STROKE: "has its own blur", SHARP: "shows no blur"}
    shares = [(found.local.share(kind), words) for kind, words in parts.items()]
    told = ", ".join(f"{share:.0%} {words}" for share, words in shares if share >= 0.005)
    return f"The blur varies, so a field of {columns}×{rows} kernels was used: {told}."
