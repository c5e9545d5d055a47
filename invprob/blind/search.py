"""Coarse to fine, from several starts, since the kernel's size is unknown."""

import math
from dataclasses import dataclass

from torch import Tensor

from invprob.blind import shapes
from invprob.blind.alternation import ROUGH, refine
from invprob.blind.evidence import gains
from invprob.blind.views import Photograph
from invprob.operators.kernels import gaussian

STEP = math.sqrt(2)


@dataclass
class Candidate:
    """A kernel, and the number of scales through which it has been followed."""

    kernel: Tensor
    age: int = 0


def search(photo: Photograph, largest: int) -> tuple[Tensor, float]:
    """The best kernel of a radius up to `largest`, and the reduction at which it was found."""
    coarsest = max(0, round(math.log(math.sqrt(math.prod(photo.shape)) / 30, STEP)))
    candidates: list[Candidate] = []
    for level in range(coarsest, -1, -1):
        reduction = STEP**level
        candidates = [Candidate(shapes.zoomed(c.kernel, STEP), c.age + 1) for c in candidates]
        is_large = any(c.age >= 4 and shapes.spread(c.kernel) > 3.5 for c in candidates)
        if not candidates or ((coarsest - level) % 2 == 0 and level > 1 and not is_large):
            candidates.append(Candidate(gaussian(1.0, 5).float()))
        view = photo.view(reduction, max(shapes.radius(c.kernel) for c in candidates))
        for c in candidates:
            limit = min((3.25 if c.age > 2 else 2.5) * STEP**c.age, largest / reduction)
            c.kernel = refine(view, c.kernel, math.ceil(limit), ROUGH)
        is_last = level == 0 or max(shapes.radius(c.kernel) for c in candidates) > 75
        judged = [c for c in candidates if c.age >= 3 or is_last]
        if len(judged) > 1:
            scores = gains(view, [c.kernel for c in judged])
            candidates = [judged[scores.index(max(scores))], *(c for c in candidates if c.age < 3)]
        if is_last:
            break
    return candidates[0].kernel, reduction
