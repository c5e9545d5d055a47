"""The shell of every built-in operator: its buffers, its argument checks, and its route."""

from typing import Any, TypeAlias

import torch
from torch import Tensor

from invprob._tensors import PerItem, Scalar, check_batch
from invprob.operators.base import LinearOperator
from invprob.operators.cg import Map
from invprob.operators.spectrum import SingularBasis

# A `Scalar`: narrower than what the public methods, which routes override, accept.
Loading: TypeAlias = Any


class Route(LinearOperator):
    """One way to compute an operator. Arguments arrive checked, with ε shaped to broadcast.

    A route factorises on first use, in float64 on the CPU, and follows its input's device.
    """

    def solve_gram(self, r: Tensor, eps: Loading = 0.0) -> Tensor:
        return self._solve_by_cg(r, eps)

    def _solves_by_cg(self) -> bool:
        return type(self).solve_gram is Route.solve_gram

    def _example(self) -> Tensor:
        return torch.empty(0, dtype=torch.float64)


class RoutedOperator(LinearOperator):
    """An operator that is defined by one stored tensor, and computed by the route chosen for it."""

    def __init__(self, name: str, definition: Tensor) -> None:
        route = self._choose_route(definition)
        super().__init__(route.in_shape, route.out_shape)
        self.register_buffer(name, definition)
        self._definition_name = name
        self._use(route)
        self.register_load_state_dict_post_hook(_reroute)  # type: ignore[no-untyped-call]

    def _choose_route(self, definition: Tensor) -> Route:
        raise NotImplementedError

    def _use(self, route: Route) -> None:
        # Not a submodule: a route is derived from the buffer, and is not part of the state.
        self._route: Route
        self.__dict__["_route"] = route
        self._warm_cg_steps = route._warm_cg_steps
        self._norm: float | None = None

    def forward(self, x: Tensor) -> Tensor:
        return self._route.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        check_batch(y, "y", self.out_shape)
        return self._route.adjoint(y)

    def solve_gram(self, r: Tensor, eps: PerItem = 0.0) -> Tensor:
        return self._route.solve_gram(*self._checked(r, eps, "r"))

    def pinv(self, y: Tensor, eps: PerItem = 0.0) -> Tensor:
        return self._route.pinv(*self._checked(y, eps, "y"))

    def norm(self) -> float:
        if self._norm is None:
            self._norm = self._route.norm()
        return self._norm

    def singular_values(self) -> Tensor:
        return self._route.singular_values().flatten().sort(descending=True).values

    def _solves_by_cg(self) -> bool:
        return self._route._solves_by_cg()

    def _loaded_gram(self, eps: Scalar, like: Tensor) -> Map:
        return self._route._loaded_gram(eps, like)

    def _preconditioner(self, eps: Scalar, like: Tensor) -> Map | None:
        return self._route._preconditioner(eps, like)

    def _normal_map(self, eps: Scalar | None, like: Tensor) -> Map | None:
        return self._route._normal_map(eps, like)

    def _singular_basis(self) -> SingularBasis:
        return self._route._singular_basis()

    def _example(self) -> Tensor:
        return self._route._example().to(self.get_buffer(self._definition_name))


def _reroute(operator: RoutedOperator, _keys: object) -> None:
    loaded = operator.get_buffer(operator._definition_name)
    route = operator._choose_route(loaded.cpu().double())
    operator.out_shape = route.out_shape
    operator._use(route)
