"""Operators that are made of others: products, sums, multiples, adjoints and stacks.

Circular convolutions share the Fourier basis, so any expression of them has an exact Gram solver.
Others get conjugate gradients, on the side of x if that is the smaller one.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor, nn

from invprob.operators.base import LinearOperator, solver_for
from invprob.operators.covariance import WHITE, Covariance
from invprob.operators.gram import Diagonalised, GramSolver, Iterative, Normal, Rescaled
from invprob.operators.spectrum import loaded_inverse
from invprob.operators.transforms import Fourier, power
from invprob.support.errors import InputError
from invprob.support.tensors import Scalar


class _Expression(LinearOperator):
    """A subclass's constructor takes its `parts`, so that it can be rebuilt from others."""

    def __init__(
        self, parts: Sequence[LinearOperator], in_shape: Sequence[int], out_shape: Sequence[int]
    ) -> None:
        super().__init__(in_shape, out_shape)
        self.parts: Any = nn.ModuleList(parts)

    def _of(self, parts: list[LinearOperator]) -> LinearOperator:
        return type(self)(parts)  # type: ignore[call-arg]

    def for_items(self, items: Tensor) -> LinearOperator:
        return self._of([part.for_items(items) for part in self.parts])

    def _transfers(self, like: Tensor) -> list[Tensor] | None:
        found = [part.transfer(like) for part in self.parts]
        return None if any(each is None for each in found) else found

    def _example(self, channels: Fraction | int) -> Tensor:
        """With the parts' least batch. A user's may accept float32 alone, and ours accept both."""
        examples: list[Tensor] = [part.example_batch() for part in self.parts]
        narrowest = min(examples, key=lambda like: like.real.element_size())
        dtype = narrowest.dtype.to_real()
        dtype = dtype.to_complex() if any(each.is_complex() for each in examples) else dtype
        return narrowest.new_empty(max(map(len, examples)), int(channels), 0, dtype=dtype)

    def _least_channels(self) -> int:
        """The fewest that all the parts take."""
        return int(max(part.example_input(part.example_batch()).shape[1] for part in self.parts))

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        variances = noise.eigenvalues(like, self.out_shape) if noise.known is None else None
        if variances is not None and (transfer := self.transfer(like)) is not None:
            fourier = Fourier(self.out_shape)
            inverse = _inverse(power(transfer), eps * variances)
            return Diagonalised(self, fourier, inverse, fourier, transfer)
        inputs = self.example_input(like).shape[1] * math.prod(self.in_shape)
        if noise.is_identity and inputs < like[0].numel():
            return Normal(self, self._normal_solver(eps), eps)
        return super().gram_solver(eps, like, noise)

    def _for_x(self, eps: Scalar) -> Scalar:
        return eps.view(-1, *[1] * (len(self.in_shape) + 1)) if isinstance(eps, Tensor) else eps

    def _normal_solver(self, eps: Scalar) -> GramSolver:
        """That of AᵀA + εI."""
        eps = self._for_x(eps)
        return Iterative(self.H, lambda x: self.apply_normal(x) + eps * x, eps, WHITE)


def _inverse(squares: Tensor, loading: Scalar) -> Tensor:
    return loaded_inverse(squares, loading, squares.detach().amax().sqrt())


def _growth(A: LinearOperator) -> Fraction:
    """The channels of y for each one of x."""
    y = A.example_batch()
    return Fraction(y.shape[1], A.example_input(y).shape[1])


class Product(_Expression):
    """The first part after the second."""

    def __init__(self, parts: Sequence[LinearOperator]) -> None:
        outer, inner = parts
        if outer.in_shape != inner.out_shape:
            raise InputError(
                f"cannot compose: the right operator gives {inner.out_shape}, "
                f"and the left one takes {outer.in_shape}"
            )
        super().__init__((), inner.in_shape, outer.out_shape)
        self.outer, self.inner = outer, inner
        # The two keep their own names in a `state_dict`.
        del self.parts
        self.parts = [outer, inner]

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def transfer(self, like: Tensor) -> Tensor | None:
        found = self._transfers(like)
        return None if found is None else found[0] * found[1]

    def example_batch(self) -> Tensor:
        taken = self.outer.example_input(self.outer.example_batch())
        between = max(taken.shape[1], self.inner.example_batch().shape[1])
        return self._example(between * _growth(self.outer))

    def example_input(self, y: Tensor) -> Tensor:
        return self.inner.example_input(self.outer.example_input(y))


class Sum(_Expression):
    def __init__(self, parts: Sequence[LinearOperator]) -> None:
        kinds = [(part.in_shape, part.out_shape, _growth(part)) for part in parts]
        if len(set(kinds)) > 1:
            found = " and ".join(f"{x} to {y} with {n} times the channels" for x, y, n in kinds)
            raise InputError(f"cannot add operators from {found}")
        super().__init__(parts, *kinds[0][:2])

    def forward(self, x: Tensor) -> Tensor:
        return _total([part(x) for part in self.parts])

    def adjoint(self, y: Tensor) -> Tensor:
        return _total([part.adjoint(y) for part in self.parts])

    def transfer(self, like: Tensor) -> Tensor | None:
        found = self._transfers(like)
        return None if found is None else _total(found)

    def example_batch(self) -> Tensor:
        return self._example(self._least_channels() * _growth(self.parts[0]))

    def example_input(self, y: Tensor) -> Tensor:
        found: Tensor = self.parts[0].example_input(y)
        return found


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


class Multiple(Sum):
    """A real `factor` times one operator, whose solver serves it. The factor may be learned."""

    def __init__(self, operator: LinearOperator, factor: Scalar) -> None:
        super().__init__([operator])
        self.factor = factor

    def _of(self, parts: list[LinearOperator]) -> LinearOperator:
        return Multiple(parts[0], self.factor)

    def forward(self, x: Tensor) -> Tensor:
        return self.factor * super().forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.factor * super().adjoint(y)

    def transfer(self, like: Tensor) -> Tensor | None:
        return None if (found := super().transfer(like)) is None else self.factor * found

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        if not isinstance(self.factor, Tensor) and not self.factor:
            return super().gram_solver(eps, like, noise)
        inner = solver_for(self.parts[0], eps / self.factor**2, like, noise)
        return Rescaled(self, inner, self.factor)

    def norm(self) -> float:
        return float(abs(torch.as_tensor(self.factor, dtype=torch.float64)).detach()) * float(
            self.parts[0].norm()
        )


class Adjoint(_Expression):
    """Its normal equations are the Gram system of its one part."""

    def __init__(self, parts: Sequence[LinearOperator]) -> None:
        super().__init__(parts, parts[0].out_shape, parts[0].in_shape)

    def forward(self, x: Tensor) -> Tensor:
        found: Tensor = self.parts[0].adjoint(x)
        return found

    def adjoint(self, y: Tensor) -> Tensor:
        found: Tensor = self.parts[0](y)
        return found

    def transfer(self, like: Tensor) -> Tensor | None:
        found = self._transfers(like)
        return None if found is None else found[0].conj_physical()

    def example_batch(self) -> Tensor:
        return self._example(self._least_channels())

    def example_input(self, y: Tensor) -> Tensor:
        return y.new_empty(1, int(y.shape[1] * _growth(self.parts[0])), 0)

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        if not noise.is_identity or self.transfer(like) is not None:
            return super().gram_solver(eps, like, noise)
        x = like.new_empty(len(like), self.example_input(like).shape[1], *self.in_shape)
        return Normal(self, solver_for(self.parts[0], self._for_x(eps), x, WHITE), eps)

    def norm(self) -> float:
        return float(self.parts[0].norm())


class Stack(_Expression):
    """Several measurements of one x, as one operator: y = (A₁x, A₂x, …).

    The results are joined along the channels. If their shapes differ, each channel is flattened,
    and y is (B, C, m₁ + m₂ + …). A stack of circular blurs has an exact pseudo-inverse.

    Args:
        operators: Those that measure. They all take the same shape.

    Example:
        >>> import invprob as ip, torch
        >>> shakes = [ip.Blur(ip.kernels.motion(7, angle), (32, 32)) for angle in (0, 90)]
        >>> A, x = ip.Stack(shakes), torch.rand(1, 3, 32, 32)
        >>> A(x).shape
        torch.Size([1, 6, 32, 32])
    """

    def __init__(self, operators: Sequence[LinearOperator]) -> None:
        parts = list(operators)
        if not parts or not all(isinstance(part, LinearOperator) for part in parts):
            raise InputError("Stack takes a list of one or more operators")
        if len(shapes := {part.in_shape for part in parts}) > 1:
            raise InputError(f"cannot stack operators that take different shapes: {sorted(shapes)}")
        self._is_flat = len({part.out_shape for part in parts}) > 1
        self._growths = list(map(_growth, parts))
        self._growth = min(self._growths) if self._is_flat else sum(self._growths, Fraction())
        # Where a flat y has more channels from one part than from another, those lie side by side.
        widths = [g / self._growth for g in self._growths]
        if self._is_flat and any(width.denominator > 1 for width in widths):
            raise InputError("cannot stack these shapes, whose channels do not divide each other")
        self._lengths = [
            int(w * math.prod(p.out_shape)) for w, p in zip(widths, parts, strict=True)
        ]
        shape = (sum(self._lengths),) if self._is_flat else parts[0].out_shape
        super().__init__(parts, parts[0].in_shape, shape)

    def forward(self, x: Tensor) -> Tensor:
        results = [part(x) for part in self.parts]
        results = [y.expand(max(map(len, results)), *y.shape[1:]) for y in results]
        if not self._is_flat:
            return torch.cat(results, 1)
        return torch.cat(
            [y.reshape(len(y), -1, n) for y, n in zip(results, self._lengths, strict=True)], 2
        )

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_batch(y, "y", self.out_shape)
        channels = self.example_input(y).shape[1]
        if self._is_flat:
            pieces = y.split(self._lengths, 2)
        else:
            pieces = y.split([int(channels * growth) for growth in self._growths], 1)
        pairs = zip(self.parts, pieces, strict=True)
        return _total([A.adjoint(own.reshape(len(y), -1, *A.out_shape)) for A, own in pairs])

    def example_batch(self) -> Tensor:
        return self._example(self._least_channels() * self._growth)

    def example_input(self, y: Tensor) -> Tensor:
        if (channels := y.shape[1] / self._growth).denominator > 1:
            raise InputError(f"y has {y.shape[1]} channels, which these operators cannot give")
        return y.new_empty(1, int(channels), 0)

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        if not noise.is_identity or (found := self._transfers(like)) is None:
            return super().gram_solver(eps, like, noise)
        squares = _total(list(map(power, found)))
        return Normal(
            self,
            Diagonalised(self.H, Fourier(self.in_shape), _inverse(squares, self._for_x(eps))),
            eps,
        )
