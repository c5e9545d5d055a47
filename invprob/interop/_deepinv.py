"""deepinv's physics, data fidelities and denoisers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from invprob.fidelity import BackProjection, LeastSquares
from invprob.operators.base import LinearOperator
from invprob.support.errors import InputError
from invprob.support.per_item import PerItem

try:
    import deepinv
except ImportError as error:
    raise ImportError(f"this needs deepinv ({error}); install the extra [deepinv]") from error


class _FromPhysics(LinearOperator):
    def __init__(self, physics: Any, example: Tensor) -> None:
        with torch.no_grad():
            measured = physics.A(example)
        channels = example.shape[1]
        is_plain = isinstance(measured, Tensor) and measured.is_floating_point()
        packs = not (is_plain and measured.ndim > 2 and measured.shape[1] == channels)
        count = _as_rows(measured).shape[1]
        super().__init__(
            example.shape[2:], (-(-count // channels),) if packs else measured.shape[2:]
        )
        self.physics, self._channels, self._packs = physics, channels, packs
        self._like: Tensor
        self.register_buffer("_like", example.new_empty(0), persistent=False)

    def measurements(self, y: Any) -> Tensor:
        """The physics' own y, laid out as this operator's."""
        if not self._packs:
            return torch.as_tensor(y)
        rows = _as_rows(y)
        spare = self._channels * self.out_shape[0] - rows.shape[1]
        return nn.functional.pad(rows, (0, spare)).view(len(rows), self._channels, -1)

    def forward(self, x: Tensor) -> Tensor:
        return self.measurements(self.physics.A(x))

    def example_batch(self) -> Tensor:
        return self._like.view(1, self._channels, 0)


def _as_rows(y: Any) -> Tensor:
    parts = [y] if isinstance(y, Tensor) else list(y)
    return torch.cat(
        [(torch.view_as_real(p) if p.is_complex() else p).flatten(1) for p in parts], 1
    )


def from_deepinv(physics: Any, shape: Sequence[int]) -> _FromPhysics:
    """Make a `LinearOperator` of a linear physics from deepinv.

    The adjoint comes from autograd, because some of deepinv's own are approximate.

    Args:
        physics: A `deepinv.physics.LinearPhysics`. Its noise model is not used.
        shape: The (C, H, W) or (H, W) of x.

    Returns:
        The operator A. Where the physics gives a y that is complex, a list, or has other channels
        than x, use `A.measurements(y)` in its place.
    """
    if not isinstance(physics, deepinv.physics.LinearPhysics):
        raise InputError(f"{type(physics).__name__} is not a linear physics")
    held = next((t for t in physics.buffers() if t.is_floating_point() and t.numel()), None)
    sides = (1, *shape) if len(shape) == 2 else shape
    example = torch.zeros(1, *sides) if held is None else held.new_zeros(1, *sides)
    return _FromPhysics(physics, example)


class _Physics(deepinv.physics.LinearPhysics):  # type: ignore[misc]
    def __init__(self, operator: LinearOperator, **options: Any) -> None:
        super().__init__(**options)
        self.operator = operator

    def A(self, x: Tensor, **_: Any) -> Tensor:
        return self.operator(x)

    def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
        return self.operator.adjoint(y)

    def A_dagger(self, y: Tensor, *_: Any, **__: Any) -> Tensor:
        return self.operator.pinv(y)

    def prox_l2(self, z: Any, y: Tensor, gamma: PerItem, *_: Any, **__: Any) -> Tensor:
        if not isinstance(z, Tensor):
            z = y.new_full((*y.shape[:2], *self.operator.in_shape), z or 0)
        return LeastSquares(self.operator, y).prox(z, gamma)


def to_deepinv(A: LinearOperator, **options: Any) -> Any:
    """Make a deepinv physics of a `LinearOperator`.

    Args:
        A: The operator.
        **options: Passed to `deepinv.physics.LinearPhysics`, such as its `noise_model`.

    Returns:
        A `LinearPhysics` whose `A_dagger` and `prox_l2` use the operator's own solver.
    """
    return _Physics(A, **options)


class BackProjectionFidelity(deepinv.optim.DataFidelity):  # type: ignore[misc]
    """`BackProjection` as a data fidelity for deepinv's optimisers, with any linear physics.

    It is ½ rᵀ(AAᵀ + εI)⁻¹r for r = Ax − y. A step size of 1 suits it.

    Args:
        eps: ε, which keeps the inverse from amplifying noise: a number, or one for each batch item.

    References:
        Tirer and Giryes, "Back-Projection based Fidelity Term for Ill-Posed Linear Inverse
        Problems", IEEE Transactions on Image Processing 29, 2020.
    """

    def __init__(self, eps: PerItem = 0.0) -> None:
        super().__init__()
        self.eps = eps

    def _term(self, x: Tensor, y: Any, physics: Any) -> BackProjection:
        if isinstance(physics, _Physics):
            return BackProjection(physics.operator, y, self.eps)
        A = _FromPhysics(physics, x.detach()[:1])
        return BackProjection(A, A.measurements(y), self.eps)

    def fn(self, x: Tensor, y: Any, physics: Any, *_: Any, **__: Any) -> Tensor:
        return self._term(x, y, physics)(x)

    def grad(self, x: Tensor, y: Any, physics: Any, *_: Any, **__: Any) -> Tensor:
        return self._term(x, y, physics).grad(x)

    def prox(self, x: Tensor, y: Any, physics: Any, gamma: PerItem = 1.0, **_: Any) -> Tensor:
        return self._term(x, y, physics).prox(x, gamma)
