"""Batched preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from invprob.support.errors import ConvergenceWarning
from invprob.support.tensors import Map, dot, has_data

TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-12}
MAX_ITERATIONS = 2000
# Off the CPU, reading the residual stalls the device, so it is read this many steps apart.
_CHECK_EVERY = 8


@dataclass(frozen=True)
class Iterate:
    """An approximate solution x of Mx = b, with its residual b − Mx."""

    x: Tensor
    residual: Tensor


def iterate(
    matrix: Map,
    b: Tensor,
    steps: int,
    tol: float | None = None,
    preconditioner: Map | None = None,
    start: Iterate | None = None,
) -> Iterate:
    """Take at most `steps` steps. Without `tol` nothing is read back from the device.

    Every batch item has its own step lengths, and is frozen once it has converged.
    """
    x, r = (torch.zeros_like(b), b) if start is None else (start.x, start.residual)
    rounding = torch.finfo(b.dtype).eps
    target = (rounding if tol is None else tol) ** 2 * dot(b, b)
    active = dot(r, r) > target
    direction = previous = largest = None
    for step in range(steps):
        is_due = tol is not None and (b.is_cpu or step % _CHECK_EVERY == _CHECK_EVERY - 1)
        if is_due and not (has_data(b) and active.any()):
            break
        z = preconditioner(r) if preconditioner else r
        energy = dot(r, z)
        if direction is None or previous is None:
            direction = z
        else:
            direction = torch.addcmul(z, _ratio(energy, previous, active), direction)
        product = matrix(direction)
        curvature = dot(direction, product)
        if tol is not None:
            # No curvature beyond rounding: the direction lies in the null space.
            quotient = _ratio(curvature, dot(direction, direction), active)
            largest = quotient if largest is None else torch.maximum(largest, quotient)
            active = active & (quotient > rounding * largest)
        length = _ratio(energy, curvature, active)
        x = torch.addcmul(x, length, direction)
        r = torch.addcmul(r, length, product, value=-1)
        if step < steps - 1:
            active, previous = active & (dot(r, r) > target), energy
    return Iterate(x, r)


def _ratio(top: Tensor, bottom: Tensor, active: Tensor | bool = True) -> Tensor:
    usable = (bottom > 0) & active
    return torch.where(usable, top / torch.where(usable, bottom, 1), 0)


def conjugate_gradients(
    matrix: Map,
    b: Tensor,
    *,
    preconditioner: Map | None = None,
    tol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    maybe_singular: bool = False,
    x0: Tensor | None = None,
) -> Tensor:
    """Solve Mx = b for each batch item, where `matrix` applies a symmetric M ⪰ 0.

    Stops at ‖b − Mx‖ ≤ tol·‖b‖ (default 1e-6 in float32, 1e-12 in float64), and warns if it
    cannot. With `maybe_singular`, a b outside the range of M gets M⁺b. Gradients, also for
    tensors that `matrix` uses, come from a second solve, so no step is kept in memory.
    """
    limit = TOLERANCE[b.real.dtype] if tol is None else tol

    def solve(rhs: Tensor, guess: Tensor | None = None) -> Tensor:
        # Squares of very large or small values would leave the range of float32.
        scale = rhs.abs().amax(tuple(range(1, rhs.ndim)), keepdim=True)
        scale = torch.where(scale > 0, scale, 1)
        rhs = rhs / scale
        start = None if guess is None else Iterate(guess / scale, rhs - matrix(guess / scale))
        found = iterate(matrix, rhs, max_iterations, limit, preconditioner, start)
        if not has_data(rhs):
            return found.x * scale
        x, error = found.x, _relative_residual(found, rhs)
        if maybe_singular and (error > limit).any():
            in_range = iterate(matrix, matrix(rhs), max_iterations, limit / 8).x
            retry = iterate(matrix, in_range, max_iterations, limit)
            x = torch.where(error > limit, retry.x, x)
            left = matrix(rhs - matrix(x))
            error = torch.minimum(error, _relative_residual(Iterate(x, left), matrix(rhs)) / 32)
        if not (error <= limit).all():
            warnings.warn(
                f"conjugate gradients stopped at a relative residual of {error.max():.1e}, short "
                f"of {limit:.0e}; raise eps or the iteration limit, or use float64",
                ConvergenceWarning,
                stacklevel=3,
            )
        return x * scale

    with torch.no_grad():
        x = solve(b, x0)
    if not torch.is_grad_enabled():
        return x
    residual = b - matrix(x)
    if not residual.requires_grad:
        return x

    def solve_again(gradient: Tensor) -> Tensor:
        return conjugate_gradients(
            matrix,
            gradient,
            preconditioner=preconditioner,
            tol=tol,
            max_iterations=max_iterations,
            maybe_singular=maybe_singular,
        )

    correction: Tensor = _ImplicitCorrection.apply(residual, solve_again)
    return x + correction


def _relative_residual(found: Iterate, b: Tensor) -> Tensor:
    size = dot(b, b).clamp_min(torch.finfo(b.dtype).tiny)
    return (dot(found.residual, found.residual) / size).sqrt()


class _ImplicitCorrection(torch.autograd.Function):
    """M⁻¹(b − Mx) at a solution x: its value is zero, and its derivative is that of M⁻¹b."""

    generate_vmap_rule = True

    @staticmethod
    def forward(residual: Tensor, solve: Map) -> Tensor:
        return torch.zeros_like(residual)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solve = inputs[1]

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Any:
        return ctx.solve(tangent)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(gradient), None


@dataclass
class WarmStart:
    """What one solver run remembers of its last Gram solve, as the start of the next."""

    solution: Tensor | None = None
    # For a solver that completes y instead: the spectrum of its last completion.
    completed: Tensor | None = None
    # For a solver that keeps Aᵀ of its solution.
    projected: Tensor | None = None
    _product: tuple[Map, Tensor] | None = None

    def refine(self, matrix: Map, b: Tensor, steps: int, preconditioner: Map | None) -> Tensor:
        """Take a fixed number of steps. The error left is worked off by the later calls."""
        start = None
        if self.solution is not None and self._product is not None:
            before, product = self._product
            if torch.compiler.is_compiling() or before is not matrix:
                product = matrix(self.solution)
            # The best multiple of the old solution is never worse than a cold start.
            weight = _ratio(dot(self.solution, b), dot(self.solution, product))
            start = Iterate(weight * self.solution, torch.addcmul(b, weight, product, value=-1))
        found = iterate(matrix, b, steps, None, preconditioner, start)
        self.solution, self._product = found.x, (matrix, b - found.residual)
        return found.x
