"""What the built-in operators share: one stored tensor, and what is derived from it."""

from typing import Any

import torch
from torch import Tensor, nn

from invprob.operators.base import LinearOperator, single_channel_example
from invprob.operators.covariance import Covariance
from invprob.operators.gram import GramSolver
from invprob.operators.spectrum import SingularBasis
from invprob.support.constants import HoldsFloat64
from invprob.support.precision import without_autocast
from invprob.support.tensors import Map, Scalar, version


class StoredOperator(LinearOperator, HoldsFloat64):
    """An operator that is defined by one tensor, and computed by a simpler one built from it.

    That implementation factorises on first use, in float64, and follows its input's device. It is
    built afresh whenever the tensor has changed, and at every call while the tensor is learned.
    """

    _takes_complex = False

    def __init__(self, name: str, definition: Tensor) -> None:
        implementation = self._implement(_in_full_precision(definition))
        super().__init__(implementation.in_shape, implementation.out_shape)
        if isinstance(definition, nn.Parameter):
            self.register_parameter(name, definition)
        else:
            self.register_buffer(name, definition)
        self._name = name
        self._derived: dict[str, Any] = {}
        self._up_to_date()["implementation"] = implementation
        self.register_load_state_dict_post_hook(_after_loading)  # type: ignore[no-untyped-call]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_derived": {}}  # type: ignore[no-untyped-call, no-any-return]

    def _implement(self, definition: Tensor) -> LinearOperator:
        raise NotImplementedError

    def _up_to_date(self) -> dict[str, Any]:
        """What has been derived from the tensor as it now stands."""
        tensor: Tensor = getattr(self, self._name)
        if tensor.requires_grad:
            return {}
        if self._derived.get("source") is not tensor or self._derived["version"] != version(tensor):
            self._derived = {"source": tensor, "version": version(tensor)}
        return self._derived

    def _definition(self) -> Tensor:
        return _in_full_precision(getattr(self, self._name))

    def implementation(self) -> LinearOperator:
        derived = self._up_to_date()
        if "implementation" not in derived:
            derived["implementation"] = self._implement(self._definition())
        found: LinearOperator = derived["implementation"]
        return found

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        return self.implementation().forward(x)

    @without_autocast
    def adjoint(self, y: Tensor) -> Tensor:
        self._check_batch(y, "y", self.out_shape)
        return self.implementation().adjoint(y)

    def apply_normal(self, x: Tensor) -> Tensor:
        return self.implementation().apply_normal(x)

    def transfer(self, like: Tensor) -> Tensor | None:
        return self.implementation().transfer(like)

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        return self.implementation().gram_solver(eps, like, noise)

    def preconditioner(self, eps: Scalar, like: Tensor, noise: Covariance) -> Map | None:
        return self.implementation().preconditioner(eps, like, noise)

    @without_autocast
    def norm(self) -> float:
        derived = self._up_to_date()
        if "norm" not in derived:
            derived["norm"] = self.implementation().norm()
        return float(derived["norm"])

    @torch.no_grad()
    def singular_values(self) -> Tensor:
        single_channel_example(self)
        return self.implementation().singular_values().cpu().flatten().sort(descending=True).values

    @torch.no_grad()
    def singular_basis(self) -> SingularBasis:
        single_channel_example(self)
        return self.implementation().singular_basis()


def as_batch(values: Tensor, axes: int) -> Tensor:
    """(B, C, …) with so many `axes` after those two. What `values` lacks in front has length 1."""
    return values.reshape((1, 1, *[1] * axes, *values.shape)[-axes - 2 :])


def learned_or(given: object, checked: Tensor) -> Tensor:
    """A tensor that requires a gradient is kept as it is, so that it can be learned."""
    return given if isinstance(given, Tensor) and given.requires_grad else checked


def _in_full_precision(tensor: Tensor) -> Tensor:
    """A learned tensor stays on its device, so that no step waits for a copy."""
    if tensor.requires_grad and not tensor.is_mps:
        return tensor.double()
    return tensor.cpu().double()


def _after_loading(operator: StoredOperator, _keys: object) -> None:
    operator._derived = {}  # noqa: SLF001
    operator.out_shape = operator.implementation().out_shape
