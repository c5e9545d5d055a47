"""The operator interface, with the general methods that any linear map gets."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from invprob._errors import InputError
from invprob._memory import require_dense
from invprob._tensors import (
    PerItem,
    Scalar,
    check_batch,
    check_count,
    check_positive,
    is_zero,
    match_batch,
    per_item,
)
from invprob.operators.cg import MAX_ITERATIONS, Map, conjugate_gradients
from invprob.operators.spectrum import SingularBasis, largest_eigenvalue


class LinearOperator(nn.Module):
    """A linear map from (B, C, *in_shape) to (B, C, *out_shape).

    A subclass needs only `forward`: the adjoint then comes from autograd, and the Gram system is
    solved by conjugate gradients. Override `adjoint` and `solve_gram` where you know better.
    """

    _cg_tol: float | None = None
    _cg_max_iterations = MAX_ITERATIONS
    # How many warm-started CG steps serve one solver iteration; None solves to the tolerance.
    _warm_cg_steps: int | None = None

    def __init__(self, in_shape: Sequence[int], out_shape: Sequence[int]) -> None:
        super().__init__()
        self.in_shape = tuple(check_count(side, "each side of in_shape") for side in in_shape)
        self.out_shape = tuple(check_count(side, "each side of out_shape") for side in out_shape)

    def __call__(self, x: Tensor) -> Tensor:
        check_batch(x, "x", self.in_shape)
        y: Tensor = super().__call__(x)
        check_batch(y, f"the result of {type(self).__name__}.forward", self.out_shape)
        return y

    def forward(self, x: Tensor) -> Tensor:
        """Ax."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀy."""
        check_batch(y, "y", self.out_shape)
        learnable = any(parameter.requires_grad for parameter in self.parameters())
        keep_graph = torch.is_grad_enabled() and (y.requires_grad or learnable)
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(*y.shape[:2], *self.in_shape, dtype=y.dtype, device=y.device)
            image = self(x.requires_grad_())
            if not image.requires_grad:
                name = type(self).__name__
                raise InputError(f"autograd cannot follow {name}.forward; define adjoint(y) too")
            return torch.autograd.grad(image, x, y, create_graph=keep_graph)[0]

    def solve_gram(self, r: Tensor, eps: PerItem = 0.0) -> Tensor:
        """(AAᵀ + εI)⁻¹r, with the Moore-Penrose inverse where the matrix is singular."""
        r, loading = self._checked(r, eps, "r")
        return self._solve_by_cg(r, loading)

    def pinv(self, y: Tensor, eps: PerItem = 0.0) -> Tensor:
        """A†ε y = Aᵀ(AAᵀ + εI)⁻¹y, which is the pseudo-inverse at ε = 0."""
        return self.adjoint(self.solve_gram(y, eps))

    def norm(self) -> float:
        """‖A‖, the largest singular value."""
        start = self._random(self.out_shape, torch.Generator().manual_seed(0))
        with torch.no_grad():
            # The constant is nearly the answer for a low-pass operator.
            return math.sqrt(largest_eigenvalue(self._gram, start + 4))

    def singular_values(self) -> Tensor:
        """All min(m, n) singular values of one channel, descending, as float64 on the CPU."""
        values: Tensor = torch.linalg.svdvals(self.to_dense())
        return values

    def to_dense(self) -> Tensor:
        """The m × n matrix that acts on one flattened channel, as float64 on the CPU."""
        m, n = math.prod(self.out_shape), math.prod(self.in_shape)
        require_dense(m, n, 4, "use a smaller image")
        like, rows = self._example(), []
        with torch.no_grad():
            for indices in torch.arange(m).split(max(1, 2**22 // n)):
                units = nn.functional.one_hot(indices, m).to(like).view(-1, 1, *self.out_shape)
                rows.append(self.adjoint(units).flatten(1).cpu().double())
        return torch.cat(rows)

    def iterative(
        self, tol: float | None = None, max_iterations: int = MAX_ITERATIONS
    ) -> "LinearOperator":
        """The same map, with its Gram system always solved by conjugate gradients to `tol`."""
        return _Iterative(self, tol, max_iterations)

    def __matmul__(self, inner: "LinearOperator") -> "LinearOperator":
        if not isinstance(inner, LinearOperator):
            return NotImplemented
        return _Composition(self, inner)

    def extra_repr(self) -> str:
        return f"{self.in_shape} -> {self.out_shape}"

    def _checked(self, y: Tensor, eps: PerItem, name: str) -> tuple[Tensor, Scalar]:
        check_batch(y, name, self.out_shape)
        loading = per_item(eps, y, "eps")
        return match_batch(y, loading), loading

    def _solves_by_cg(self) -> bool:
        overridden = type(self).solve_gram, type(self).pinv
        return overridden == (LinearOperator.solve_gram, LinearOperator.pinv)

    def _solve_by_cg(self, r: Tensor, eps: Scalar, x0: Tensor | None = None) -> Tensor:
        return conjugate_gradients(
            self._loaded_gram(eps, r),
            r,
            preconditioner=self._preconditioner(eps, r),
            tol=self._cg_tol,
            max_iterations=self._cg_max_iterations,
            maybe_singular=is_zero(eps) or (isinstance(eps, Tensor) and _any_zero(eps)),
            x0=x0,
        )

    def _gram(self, r: Tensor) -> Tensor:
        return self(self.adjoint(r))

    def _loaded_gram(self, eps: Scalar, like: Tensor) -> Map:
        return lambda r: self._gram(r) + eps * r

    def _preconditioner(self, eps: Scalar, like: Tensor) -> Map | None:
        return None

    def _normal_map(self, eps: Scalar | None, like: Tensor) -> Map | None:
        """x ↦ A†εAx (AᵀAx for None), where that is cheaper than its two factors in turn."""
        return None

    def _singular_basis(self) -> SingularBasis:
        _, values, rows = torch.linalg.svd(self.to_dense(), full_matrices=False)
        return SingularBasis(values, lambda x: x.flatten(2) @ rows.T)

    def _example(self) -> Tensor:
        """An empty tensor with a device and dtype that this operator accepts."""
        held = itertools.chain(self.parameters(), self.buffers())
        floats = (
            tensor.real for tensor in held if tensor.is_floating_point() or tensor.is_complex()
        )
        found = next(floats, None)
        if found is not None:
            return found.detach().new_empty(0)
        # A subclass may hold its tensors as plain attributes.
        plain = (v for v in vars(self).values() if isinstance(v, Tensor) and v.is_floating_point())
        return next(plain, torch.empty(0, dtype=torch.float32)).detach().new_empty(0)

    def _random(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        return torch.randn(1, 1, *shape, generator=rng, dtype=torch.float64).to(self._example())


def _any_zero(eps: Tensor) -> bool:
    return not eps.is_cpu or bool((eps == 0).any())


class _Composition(LinearOperator):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        if outer.in_shape != inner.out_shape:
            raise InputError(
                f"cannot compose: the right operator gives {inner.out_shape}, "
                f"and the left one takes {outer.in_shape}"
            )
        super().__init__(inner.in_shape, outer.out_shape)
        self.outer, self.inner = outer, inner

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def _example(self) -> Tensor:
        # A user's operator may accept float32 alone, while the built-in ones accept both.
        return min(self.outer._example(), self.inner._example(), key=Tensor.element_size)


class _Iterative(LinearOperator):
    def __init__(self, operator: LinearOperator, tol: float | None, max_iterations: int) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator = operator
        self._cg_tol = None if tol is None else check_positive(tol, "tol")
        self._cg_max_iterations = check_count(max_iterations, "max_iterations")

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y)

    def norm(self) -> float:
        return self.operator.norm()

    def _preconditioner(self, eps: Scalar, like: Tensor) -> Map | None:
        return self.operator._preconditioner(eps, like)

    def _example(self) -> Tensor:
        return self.operator._example()


def check_adjoint(operator: LinearOperator, tol: float | None = None, seed: int = 0) -> float:
    """Test ⟨Ax, y⟩ = ⟨x, Aᵀy⟩ on random pairs, and return the largest relative mismatch.

    Raises `ValueError` above `tol` (default 1e-3 in float32, 1e-9 in float64).
    """
    rng, worst = torch.Generator().manual_seed(seed), 0.0
    with torch.no_grad():
        for _ in range(4):
            x, y = (operator._random(s, rng) for s in (operator.in_shape, operator.out_shape))
            image, back = operator(x), operator.adjoint(y)
            check_batch(back, "the result of adjoint", operator.in_shape)
            # Each inner product is a normal variable whose deviation is the norm of one factor.
            size = (image.norm() + back.norm()).clamp_min(torch.finfo(x.dtype).tiny)
            mismatch = ((image * y).sum() - (x * back).sum()).abs() / size
            worst = max(worst, float(mismatch.nan_to_num(torch.inf)))
    if worst > (tol if tol is not None else 1e-3 if x.dtype == torch.float32 else 1e-9):
        raise InputError(
            f"{type(operator).__name__} fails the adjoint test: ⟨Ax, y⟩ and ⟨x, Aᵀy⟩ differ by "
            f"{worst:.1e}; check that forward is linear and that adjoint is its transpose"
        )
    return worst
