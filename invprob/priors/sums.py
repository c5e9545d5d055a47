"""The sum of priors, by Dykstra's algorithm (Bauschke and Combettes, 2008).

Each prior keeps what it last removed, qᵢ, and z = x + Σqᵢ throughout. In turn, each one does::

    v = x + qᵢ,   x ← priorᵢ(v, σ),   qᵢ ← v − x

For convex priors x tends to the proximal map of their sum.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from invprob.priors.base import Prior, for_run
from invprob.support.per_item import PerItem
from invprob.support.tensors import has_data, norms

# Outside a solver: the most rounds, and the relative change at which they stop.
_MOST_ROUNDS, _TOLERANCE = 50, 1e-4


class Addable(nn.Module):
    """A prior to which any other can be added. A constraint is applied last, so that it holds."""

    is_constraint = False

    def __add__(self, other: Prior) -> "PriorSum":
        return PriorSum([self, other]) if callable(other) else NotImplemented

    def __radd__(self, other: Prior) -> "PriorSum":
        return PriorSum([other, self]) if callable(other) else NotImplemented


class PriorSum(Addable):
    def __init__(self, priors: Sequence[Prior]) -> None:
        super().__init__()
        terms = [t for p in priors for t in (p.terms if isinstance(p, PriorSum) else [p])]
        self.terms: list[Prior] = sorted(terms, key=lambda t: getattr(t, "is_constraint", False))
        self.learnable = nn.ModuleList(term for term in terms if isinstance(term, nn.Module))

    def forward(self, z: Tensor, sigma: PerItem) -> Tensor:
        x, removed = z, [torch.zeros_like(z)] * len(self.terms)
        for _ in range(_MOST_ROUNDS):
            before = list(removed)
            x = _round(self.terms, z, sigma, removed)
            change = sum(
                norms((new - old).detach()) for new, old in zip(removed, before, strict=True)
            )
            if has_data(z) and torch.all(change <= _TOLERANCE * norms(z.detach())):
                break
        return x

    def for_run(self) -> Prior:
        """One round a call, which goes on from the last, and so converges along with the solver."""
        terms, removed = list(map(for_run, self.terms)), [0.0] * len(self.terms)
        return lambda z, sigma: _round(terms, z, sigma, removed)


def _round(terms: Sequence[Prior], z: Tensor, sigma: PerItem, removed: list[Any]) -> Tensor:
    x: Tensor = z - sum(removed)
    for index, prior in enumerate(terms):
        x = prior(v := x + removed[index], sigma)
        removed[index] = v - x
    return x
