"""The operator interface, with the general methods that any linear map gets."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor, nn

from invprob.operators.cg import MAX_ITERATIONS
from invprob.operators.covariance import WHITE, Covariance
from invprob.operators.gram import GramSolver, Iterative, gram_map
from invprob.operators.probing import input_like, is_callers, kind_of, mixes_channels, output_like
from invprob.operators.spectrum import SingularBasis, largest_eigenvalue
from invprob.support.checks import check_batch, check_count, check_positive
from invprob.support.errors import InputError
from invprob.support.memory import require_dense
from invprob.support.per_item import PerItem, match_batch, per_item
from invprob.support.precision import without_autocast
from invprob.support.tensors import Map, Scalar, tracks_gradient


class LinearOperator(nn.Module):
    """A linear map A from images (B, C, `in_shape`) to observations (B, C, `out_shape`).

    `A(x)` applies it. `A @ B`, which applies B first, `A + B`, `A - B`, `2 * A` and the adjoint
    `A.H` are operators again. A subclass needs only `forward`: the adjoint then comes from
    autograd, and systems in AAᵀ are solved by conjugate gradients.
    Override `adjoint`, `solve_gram` or `pinv` where you know a closed form.

    Args:
        in_shape: The sides of one channel of x, such as (H, W). It is kept as an attribute.
        out_shape: The sides of one channel of y. It is kept as an attribute.
        in_channels: The channels of x, if `forward` mixes them, as a colour mosaic does.
    """

    _takes_complex = True

    def __init__(
        self, in_shape: Sequence[int], out_shape: Sequence[int], in_channels: int | None = None
    ) -> None:
        super().__init__()
        self._in_channels = None if in_channels is None else check_count(in_channels, "in_channels")
        self.in_shape = tuple(check_count(side, "each side of in_shape") for side in in_shape)
        self.out_shape = tuple(check_count(side, "each side of out_shape") for side in out_shape)

    @without_autocast
    def __call__(self, x: Tensor) -> Tensor:
        self._check_batch(x, "x", self.in_shape)
        y: Tensor = super().__call__(x)
        self._check_batch(y, f"the result of {type(self).__name__}.forward", self.out_shape)
        return y

    def forward(self, x: Tensor) -> Tensor:
        """Compute Ax. Define this in a subclass, and call it as `A(x)`.

        Args:
            x: Images, (B, C, `in_shape`).

        Returns:
            Ax, (B, C, `out_shape`).
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    @without_autocast
    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the transpose of A, which for complex values is the conjugate transpose.

        Args:
            y: Observations, (B, C, `out_shape`).

        Returns:
            Aᵀy, (B, C, `in_shape`).
        """
        self._check_batch(y, "y", self.out_shape)
        keep_graph = tracks_gradient(y, *held_tensors(self))
        with torch.inference_mode(False), torch.enable_grad():
            like = self.example_input(y)
            x = torch.zeros(
                len(y), like.shape[1], *self.in_shape, dtype=like.dtype, device=y.device
            )
            image = self(x.requires_grad_())
            if not image.requires_grad:
                name = type(self).__name__
                raise InputError(f"autograd cannot follow {name}.forward; define adjoint(y) too")
            return torch.autograd.grad(image, x, y, create_graph=keep_graph)[0]

    @without_autocast
    def solve_gram(self, r: Tensor, eps: PerItem = 0.0) -> Tensor:
        """Solve a system in the Gram matrix AAᵀ.

        Args:
            r: The right-hand side, shaped as y is.
            eps: ε, which is added to the diagonal: a number, or one for each batch item.

        Returns:
            (AAᵀ + εI)⁻¹r, with the Moore–Penrose inverse where the matrix is singular.
        """
        r, loading = self._with_loading(r, eps, "r")
        return self.gram_solver(loading, r, WHITE).solve(r)

    @without_autocast
    def pinv(self, y: Tensor, eps: PerItem = 0.0) -> Tensor:
        """Back-project observations: apply the regularised pseudo-inverse A†ε.

        Args:
            y: Observations, (B, C, `out_shape`).
            eps: ε, as for `solve_gram`. A larger one amplifies less noise, and undoes less of A.

        Returns:
            A†ε y = Aᵀ(AAᵀ + εI)⁻¹y, which at ε = 0 is the pseudo-inverse's result.
        """
        if overrides(self, "solve_gram"):
            return self.adjoint(self.solve_gram(y, eps))
        y, loading = self._with_loading(y, eps, "y")
        return self.gram_solver(loading, y, WHITE).pinv(y)

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        """The solver of AAᵀ + εΣ for tensors `like` y. ε is a float, or shaped to broadcast."""
        return Iterative(self, gram_map(self, eps, noise), eps, noise)

    def preconditioner(self, eps: Scalar, like: Tensor, noise: Covariance) -> Map | None:
        """A quick, positive definite stand-in for (AAᵀ + εΣ)⁻¹, if the operator knows of one."""
        return None

    def apply_normal(self, x: Tensor) -> Tensor:
        """AᵀAx."""
        return self.adjoint(self(x))

    @without_autocast
    def norm(self) -> float:
        """Return ‖A‖, the largest singular value."""
        start = random_batch(self.example_batch(), self.out_shape, torch.Generator().manual_seed(0))
        with torch.no_grad():
            # The constant is nearly the answer for a low-pass operator.
            return math.sqrt(largest_eigenvalue(lambda r: self(self.adjoint(r)), start + 4))

    def singular_values(self) -> Tensor:
        """Return all the singular values for one channel, descending, as float64 on the CPU."""
        values: Tensor = torch.linalg.svdvals(self.to_dense())
        return values

    def singular_basis(self) -> SingularBasis:
        """The singular values with their right singular vectors, for `theory`."""
        _, values, rows = torch.linalg.svd(self.to_dense(), full_matrices=False)
        return SingularBasis(values, lambda x: x.flatten(2) @ rows.T)

    @without_autocast
    def to_dense(self) -> Tensor:
        """Return the m × n matrix that acts on one flattened channel, as float64 on the CPU.

        It is complex128 if A is complex. With several coils, it has the rows of each in turn.
        """
        like, rows = single_channel_example(self), []
        shape = like.shape[1], *self.out_shape
        m, n = math.prod(shape), math.prod(self.in_shape)
        require_dense(m, n, 8 if like.is_complex() else 4, "use a smaller image")
        precise = torch.promote_types(like.dtype, torch.float64)
        with torch.no_grad():
            for indices in torch.arange(m).split(max(1, 2**22 // n)):
                units = nn.functional.one_hot(indices, m).to(like).view(-1, *shape)
                rows.append(self.adjoint(units).flatten(1).cpu().to(precise).conj_physical())
        return torch.cat(rows)

    def example_batch(self) -> Tensor:
        """An empty tensor (B, C, 0) of a device, dtype and least batch that y can have."""
        dense = (t for t in held_tensors(self) if t.is_floating_point() or t.is_complex())
        like = next(dense, torch.empty(0, dtype=torch.float32))
        example = torch.empty(1, 1, 0, dtype=like.dtype.to_real(), device=like.device)
        if is_callers(self, "forward"):
            return output_like(
                self.forward, self.in_shape, example.expand(1, self._in_channels or 1, 0)
            )
        return example

    def example_input(self, y: Tensor) -> Tensor:
        """An empty tensor (1, C, 0) with the channels and dtype of an x that gives this y."""
        if not is_callers(self, "forward"):
            return y.new_empty(1, y.shape[1], 0)
        known, kind = vars(self).setdefault("_inputs", {}), (y.shape[1], y.dtype)
        if kind not in known:
            # Noted first, since the caller's adjoint may call the one above, which comes back here.
            known[kind] = kind_of(input_like(self.forward, self.in_shape, y, self._in_channels), y)
            if (
                not self._in_channels
                and not is_callers(self, "adjoint")
                and mixes_channels(self.forward, self.in_shape, y, known[kind])
            ):
                del known[kind]
                raise InputError(
                    f"{type(self).__name__} mixes channels, so y does not tell how many x has; "
                    "pass in_channels to LinearOperator.__init__"
                )
            if is_callers(self, "adjoint"):
                with torch.no_grad():
                    x = self.adjoint(y.new_zeros(1, y.shape[1], *self.out_shape))
                known[kind] = kind_of(x, y)
        channels, dtype = known[kind]
        return y.new_empty(1, channels, 0, dtype=dtype)

    def for_items(self, items: Tensor) -> "LinearOperator":
        """The operator of these batch items alone, which matters if each item has its own."""
        return self

    def iterative(
        self, tol: float | None = None, max_iterations: int = MAX_ITERATIONS
    ) -> "LinearOperator":
        """Give up any closed form, and solve systems in AAᵀ by conjugate gradients.

        Args:
            tol: The relative residual at which a solve stops. The default suits the dtype.
            max_iterations: The most steps in one solve.

        Returns:
            An operator that computes the same map.
        """
        return AlwaysIterative(self, tol, max_iterations)

    def transfer(self, like: Tensor) -> Tensor | None:
        """The half spectrum, for tensors `like` this, if A is a real circular convolution."""
        return None

    @property
    def H(self) -> "LinearOperator":
        """The adjoint, as an operator."""
        from invprob.operators.algebra import Adjoint

        return Adjoint([self])

    def __matmul__(self, inner: "LinearOperator") -> "LinearOperator":
        from invprob.operators.algebra import Product

        return Product([self, inner]) if isinstance(inner, LinearOperator) else NotImplemented

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        from invprob.operators.algebra import Sum

        return Sum([self, other]) if isinstance(other, LinearOperator) else NotImplemented

    def __mul__(self, factor: Scalar) -> "LinearOperator":
        from invprob.operators.algebra import Multiple

        is_tensor = isinstance(factor, Tensor) and not factor.ndim and not factor.is_complex()
        if not (is_tensor or (isinstance(factor, Real) and math.isfinite(factor))):
            raise InputError("an operator's factor must be one real number; compose with A @ B")
        return Multiple(self, factor if is_tensor else float(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar) -> "LinearOperator":
        return self * (1 / divisor)

    def __neg__(self) -> "LinearOperator":
        return self * -1.0

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def extra_repr(self) -> str:
        return f"{self.in_shape} -> {self.out_shape}"

    def _check_batch(self, batch: Tensor, name: str, shape: tuple[int, ...]) -> None:
        check_batch(batch, name, shape, complex_ok=self._takes_complex)

    def _with_loading(self, y: Tensor, eps: PerItem, name: str) -> tuple[Tensor, Scalar]:
        self._check_batch(y, name, self.out_shape)
        loading = per_item(eps, y, "eps")
        return match_batch(y, loading), loading


def solver_for(A: LinearOperator, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
    """A's Gram solver; or, for white noise, a subclass's own `solve_gram` and `pinv`."""
    if noise.is_identity and (overrides(A, "solve_gram") or overrides(A, "pinv")):
        return _OwnMethods(A, eps.flatten() if isinstance(eps, Tensor) else eps)
    return A.gram_solver(eps, like, noise)


@dataclass
class _OwnMethods(GramSolver):
    A: LinearOperator
    eps: Scalar

    def solve(self, r: Tensor) -> Tensor:
        return self.A.solve_gram(r, self.eps)

    def pinv(self, y: Tensor) -> Tensor:
        return self.A.pinv(y, self.eps)


def overrides(A: LinearOperator, method: str) -> bool:
    return getattr(type(A), method) is not getattr(LinearOperator, method)


def held_tensors(A: LinearOperator) -> list[Tensor]:
    """Its parameters and buffers, then the tensors that a subclass holds as plain attributes."""
    plain = (v for part in A.modules() for v in vars(part).values() if isinstance(v, Tensor))
    return list(itertools.chain(A.parameters(), A.buffers(), plain))


def random_batch(like: Tensor, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
    precise = torch.promote_types(like.dtype, torch.float64)
    return torch.randn(*like.shape[:2], *shape, generator=rng, dtype=precise).to(like)


def single_channel_example(A: LinearOperator) -> Tensor:
    like = A.example_batch()
    if (len(like), A.example_input(like).shape[1]) != (1, 1):
        raise InputError(
            "this operator differs between channels or items, or mixes them, so it has no matrix "
            "for one channel"
        )
    return like


class AlwaysIterative(LinearOperator):
    """What `iterative` returns. `precondition` takes `gram_solver`'s arguments."""

    def __init__(
        self,
        operator: LinearOperator,
        tol: float | None,
        max_iterations: int,
        precondition: Callable[[Scalar, Tensor, Covariance], Map] | None = None,
    ) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator, self._precondition = operator, precondition
        self._tol = None if tol is None else check_positive(tol, "tol")
        self._max_iterations = check_count(max_iterations, "max_iterations")

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y)

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        preconditioner = self._precondition(eps, like, noise) if self._precondition else None
        gram = gram_map(self, eps, noise)
        return Iterative(self, gram, eps, noise, preconditioner, self._tol, self._max_iterations)

    def norm(self) -> float:
        return self.operator.norm()

    def example_batch(self) -> Tensor:
        return self.operator.example_batch()

    def example_input(self, y: Tensor) -> Tensor:
        return self.operator.example_input(y)

    def for_items(self, items: Tensor) -> LinearOperator:
        return self.operator.for_items(items).iterative(self._tol, self._max_iterations)
