"""Leaving wild measurements out of a fit through any operator.

A dead cell, a stray hit or a spike in k-space stands alone in the residual, whereas what a prior
has smoothed away forms lines and patches. The fit's own prediction takes the place of each such
value, and the fit is repeated, which is the EM algorithm for missing data (Healy and Westmacott,
"Missing Values in Experiments Analysed on Automatic Computers", 1956).
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.operators.base import LinearOperator
from invprob.restoration.model import Restored
from invprob.restoration.steps import joined

# A wild value is off by so many deviations of the residual, and by this share of the data's spread.
_DEVIATIONS, _OF_SPREAD = 4.0, 0.05
# Along each axis, one of its neighbours is off by this many times less.
_ALONE = 3
# If they have this share of the residual's energy, the fit is repeated so many times.
_LEAST_SHARE, _REFITS = 0.3, 3


def without_outliers(
    fit: Callable[[Tensor], list[Restored]], A: LinearOperator, y: Tensor
) -> list[Restored]:
    """`fit(y)`, and if that shows wild values, fits without them."""
    results = fit(y)
    predicted, is_wild, share = _examined(A, y, results)
    if not any(are_affected := (share > _LEAST_SHARE).tolist()):
        return results
    for _ in range(_REFITS):
        refitted = fit(predicted.where(is_wild, y))
        predicted, is_wild, _ = _examined(A, y, refitted)
    for index, count in enumerate(is_wild.flatten(1).sum(1).tolist()):
        if are_affected[index]:
            note = f"{count:,} wild values were left out of the fit"
            results[index] = refitted[index]._replace(model=refitted[index].model.noting(note))
    return results


def _examined(A: LinearOperator, y: Tensor, results: list[Restored]) -> tuple[Tensor, ...]:
    """The predicted data, which values are wild, and their share of each residual's energy."""
    predicted = A(joined([result.x for result in results]).to(y.device))
    sizes = (y - predicted).abs() * (predicted != 0)
    # What A does not measure has no residual, and must not count towards its deviation.
    rows = sizes.flatten(1)
    sample = rows[:, :: rows.shape[1] // 2**16 | 1]
    typical = sample.where(sample > 0, torch.nan).nanquantile(0.5, 1) / 0.6745
    least = (_DEVIATIONS * typical).maximum(_OF_SPREAD * y.flatten(1).std(1, correction=0))
    found = sizes > least.view(-1, *[1] * (y.ndim - 1))
    for axis in range(2, y.ndim):
        lines = pad(sizes.movedim(axis, -1), (1, 1))
        found &= sizes > _ALONE * lines[..., 2:].minimum(lines[..., :-2]).movedim(-1, axis)
    return predicted, found, (rows * found.flatten(1)).square().sum(1) / rows.square().sum(1)
