"""Solvers for the Gram system (AAᵀ + εΣ)u = r. An operator builds one for each ε."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from invprob.operators.cg import MAX_ITERATIONS, WarmStart, conjugate_gradients
from invprob.operators.covariance import Covariance
from invprob.operators.transforms import Transform
from invprob.support.per_item import is_zero
from invprob.support.tensors import Map, Scalar, dot, has_data


class Operator(Protocol):
    def forward(self, x: Tensor) -> Tensor: ...
    def adjoint(self, y: Tensor) -> Tensor: ...


@dataclass
class GramSolver:
    """(AAᵀ + εΣ)⁻¹, with the Moore-Penrose inverse where the matrix is singular."""

    A: Operator

    def solve(self, r: Tensor) -> Tensor:
        raise NotImplementedError

    def pinv(self, y: Tensor) -> Tensor:
        """A†ε y = Aᵀ(AAᵀ + εΣ)⁻¹y."""
        return self.A.adjoint(self.solve(y))

    def advance(self, r: Tensor, warm: WarmStart, steps: int | None) -> Tensor:
        """`solve`, as one of a solver run's series of solves."""
        return self.solve(r)

    def back_projection(self, y: Tensor, warm: WarmStart, steps: int | None) -> Map:
        """x ↦ A†ε(Ax − y), for the iterations of one solver run.

        An iterative solver starts from `warm`, and takes `steps` steps a call if that is given.
        """
        return lambda x: self.pinv(self.A.forward(x) - y)


@dataclass
class Diagonalised(GramSolver):
    """For A = U·diag(`values`)·Vᵀ: `left` is U, and `inverse` holds 1 / (|values|² + εΣ).

    `right` is V. It may be left out, with `values`, where Aᵀ is the cheaper way back.
    """

    left: Transform
    inverse: Tensor
    right: Transform | None = None
    values: Tensor | None = None

    def solve(self, r: Tensor) -> Tensor:
        return self.left.filter(self.inverse)(r)

    def pinv(self, y: Tensor) -> Tensor:
        if self.right is None or self.values is None:
            return super().pinv(y)
        return self.right.synthesise(self.left.analyse(y) * self.inverse * self.values.conj())

    def back_projection(self, y: Tensor, warm: WarmStart, steps: int | None) -> Map:
        if self.right is None or self.values is None:
            return super().back_projection(y, warm, steps)
        right, back = self.right, self.values.conj() * self.inverse
        kept, offset = back * self.values, self.left.analyse(-y) * back
        return lambda x: right.synthesise(torch.addcmul(offset, right.analyse(x), kept))


@dataclass
class Iterative(GramSolver):
    """Conjugate gradients on `gram`, which applies AAᵀ + εΣ, over the samples that `noise` knows.

    In a solver run it takes `steps` warm-started steps an iteration, or runs to `tol` without.
    """

    gram: Map
    eps: Scalar
    noise: Covariance
    preconditioner: Map | None = None
    tol: float | None = None
    max_iterations: int = MAX_ITERATIONS
    steps: int | None = None

    def __post_init__(self) -> None:
        if self.noise.known is not None:
            self.gram = self._over_known(self.gram)
            self.preconditioner = self.preconditioner and self._over_known(self.preconditioner)

    @property
    def may_be_singular(self) -> bool:
        return _may_be_zero(self.eps)

    def _over_known(self, linear: Map) -> Map:
        return lambda r: self.noise.keep_known(linear(r))

    def solve(self, r: Tensor, start: Tensor | None = None) -> Tensor:
        solution = conjugate_gradients(
            self.gram,
            self.noise.keep_known(r),
            preconditioner=self.preconditioner,
            tol=self.tol,
            max_iterations=self.max_iterations,
            maybe_singular=self.may_be_singular,
            x0=start,
        )
        # Already zero elsewhere; this keeps the gradient's own solve to the known samples too.
        return self.noise.keep_known(solution)

    def advance(self, r: Tensor, warm: WarmStart, steps: int | None) -> Tensor:
        """Autograd follows a fixed number of steps, and takes a full solve for the exact one."""
        if (count := steps or self.steps) is not None:
            return warm.refine(self.gram, self.noise.keep_known(r), count, self.preconditioner)
        warm.solution = (solution := self.solve(r, warm.solution)).detach()
        return solution

    def back_projection(self, y: Tensor, warm: WarmStart, steps: int | None) -> Map:
        return lambda x: self.A.adjoint(self.advance(self.A.forward(x) - y, warm, steps))


@dataclass
class Normal(GramSolver):
    """Through the solver of the normal equations, since A†ε = (AᵀA + εI)⁻¹Aᵀ. Σ must be I."""

    normal: GramSolver
    eps: Scalar

    def pinv(self, y: Tensor) -> Tensor:
        return self.normal.solve(self.A.adjoint(y))

    def solve(self, r: Tensor) -> Tensor:
        """(r − AA†ε r) / ε, by Woodbury's identity; and A(AᵀA)⁺A†r where ε is 0."""
        x = self.pinv(r)
        eps = torch.as_tensor(self.eps, dtype=r.real.dtype, device=r.device)
        loaded = (r - self.A.forward(x)) / eps.where(eps > 0, 1)
        if not _may_be_zero(self.eps):
            return loaded
        return loaded.where(eps > 0, self.A.forward(self.normal.solve(x)))

    def back_projection(self, y: Tensor, warm: WarmStart, steps: int | None) -> Map:
        return lambda x: self.normal.advance(self.A.adjoint(self.A.forward(x) - y), warm, steps)


@dataclass
class Rescaled(GramSolver):
    """For A = `factor`·B, through the `inner` solver of B at ε / factor²."""

    inner: GramSolver
    factor: Scalar

    def solve(self, r: Tensor) -> Tensor:
        return self.inner.solve(r) / self.factor**2

    def pinv(self, y: Tensor) -> Tensor:
        return self.inner.pinv(y) / self.factor

    def back_projection(self, y: Tensor, warm: WarmStart, steps: int | None) -> Map:
        return self.inner.back_projection(y / self.factor, warm, steps)


@dataclass
class Richardson(Iterative):
    """For a preconditioner that is close to the inverse. A single solve is conjugate gradients.

    In a solver run it takes preconditioned steps on u, and keeps Aᵀu beside it. So a step costs one
    product each with A, Aᵀ and the preconditioner, and nothing else does, even when ε changes.
    """

    def back_projection(self, y: Tensor, warm: WarmStart, steps: int | None) -> Map:
        eps, noise, precondition = self.eps, self.noise, self.preconditioner or (lambda r: r)
        y = noise.keep_known(y)

        def best_length(slope: Tensor, u: Tensor, projected: Tensor) -> Tensor:
            # Noise where A is blind asks for longer steps, which would overshoot all the rest.
            curvature = dot(projected, projected) + eps * dot(u, noise.times(u))
            return (
                (slope / curvature.clamp_min(torch.finfo(slope.dtype).tiny))
                .nan_to_num(0, 0, 0)
                .clamp(0, 1)
            )

        def apply(x: Tensor) -> Tensor:
            u, projected = warm.solution, warm.projected
            if u is None or projected is None:
                u, projected = y.new_zeros(()), x.new_zeros(())
            else:
                kept = best_length(dot(projected, x) - dot(u, y), u, projected)
                u, projected = kept * u, kept * projected
            for _ in range(steps or self.steps or 1):
                residual = self.A.forward(x - projected) - y
                if u.ndim:
                    residual -= eps * noise.times(u)
                direction = precondition(noise.keep_known(residual))
                change = self.A.adjoint(direction)
                length = best_length(dot(direction, residual), direction, change)
                u, projected = u.addcmul(length, direction), projected.addcmul(length, change)
            warm.solution, warm.projected = u, projected
            return projected

        return apply


def gram_map(A: Operator, eps: Scalar, noise: Covariance) -> Map:
    """r ↦ (AAᵀ + εΣ)r, for any operator."""
    return lambda r: A.forward(A.adjoint(r)) + eps * noise.times(r)


def _may_be_zero(eps: Scalar) -> bool:
    if isinstance(eps, Tensor):
        return not eps.is_cpu or not has_data(eps) or bool((eps == 0).any())
    return is_zero(eps)
