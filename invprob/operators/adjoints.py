"""Testing that an operator's adjoint is its transpose."""

import torch

from invprob.operators.base import LinearOperator, random_batch
from invprob.support.checks import check_batch
from invprob.support.errors import InputError
from invprob.support.precision import without_autocast
from invprob.support.tensors import dot


@without_autocast
def check_adjoint(operator: LinearOperator, tol: float | None = None, seed: int = 0) -> float:
    """Test an operator's adjoint: ⟨Ax, y⟩ must equal ⟨x, Aᵀy⟩ for random x and y.

    Args:
        operator: The operator A.
        tol: The mismatch that is allowed. The default is 1e-3 in float32, and 1e-9 in float64.
        seed: Seeds the four random pairs.

    Returns:
        The largest difference of the two products, over ‖Ax‖ + ‖Aᵀy‖.

    Raises:
        InputError: If that is above `tol`.
    """
    rng, worst = torch.Generator().manual_seed(seed), 0.0
    y_like = operator.example_batch()
    x_like = operator.example_input(y_like).expand(len(y_like), -1, -1)
    with torch.no_grad():
        for _ in range(4):
            x = random_batch(x_like, operator.in_shape, rng)
            y = random_batch(y_like, operator.out_shape, rng)
            image, back = operator(x), operator.adjoint(y)
            check_batch(back, "the result of adjoint", operator.in_shape, complex_ok=True)
            # Each inner product is a normal variable whose deviation is the norm of one factor.
            size = (image.norm() + back.norm()).clamp_min(torch.finfo(x.dtype).tiny)
            mismatch = (dot(image, y).sum() - dot(x, back).sum()).abs() / size
            worst = max(worst, float(mismatch.nan_to_num(torch.inf)))
    if worst > (tol if tol is not None else 1e-3 if x.dtype.to_real() == torch.float32 else 1e-9):
        raise InputError(
            f"{type(operator).__name__} fails the adjoint test: ⟨Ax, y⟩ and ⟨x, Aᵀy⟩ differ by "
            f"{worst:.1e}; check that forward is linear and that adjoint is its transpose"
        )
    return worst
