"""Eigenvalues of Gram matrices: the largest by iteration, and their regularised inverses."""

from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.support.tensors import Map, Scalar, dot

# A singular value below this fraction of the largest is rounding error, and counts as zero.
RANK_CUTOFF = {torch.float32: 1e-6, torch.float64: 1e-12}

# The most steps, those between two readings, and the rise between them at which to stop.
_EXACT, _ROUGH = (300, 10, 1e-6), (8, 2, 0.02)


@dataclass(frozen=True)
class SingularBasis:
    """Singular values in any order, and the map from images to their (B, C, k) coordinates Vᵀx."""

    values: Tensor
    coordinates: Map


def loaded_inverse(squares: Tensor, eps: Scalar, largest: Scalar) -> Tensor:
    """1 / (λ² + ε), and 0 where that sum vanishes beside the `largest` singular value."""
    loaded = squares + eps
    vanishes = loaded <= (RANK_CUTOFF[squares.dtype] * largest) ** 2
    return loaded.masked_fill(vanishes, torch.inf).reciprocal()


def largest_eigenvalue(matrix: Map, start: Tensor, is_rough: bool = False) -> float:
    """The power method for a symmetric M ⪰ 0, read off by Lanczos's recurrence.

    The best combination of all the iterates needs far fewer steps than the last one alone. A
    rough estimate takes at most eight, and is a few percent low at most.
    """
    vector, previous = start / start.norm(), torch.zeros_like(start)
    diagonal, beside = [], [start.real.new_zeros(())]
    estimate = 0.0
    most_steps, every, tol = _ROUGH if is_rough else _EXACT
    for step in range(1, most_steps + 1):
        product = matrix(vector)
        diagonal.append(dot(product, vector).sum())
        product = product - diagonal[-1] * vector - beside[-1] * previous
        length = product.norm()
        exhausted = length <= 64 * torch.finfo(start.dtype).eps * diagonal[0]
        beside.append(torch.where(exhausted, 0, length))
        vector, previous = torch.where(exhausted, 0, product / length), vector
        if step % every == 0:
            lower = torch.stack(diagonal).diag() + torch.stack(beside[1:-1]).diag(-1)
            before, estimate = estimate, float(torch.linalg.eigvalsh(lower.cpu().double())[-1])
            if estimate - before <= tol * estimate:
                break
    return estimate
