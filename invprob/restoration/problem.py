"""What a solver is given: a batch of problems, and each item's settings."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from invprob.operators.base import LinearOperator, solver_for
from invprob.operators.covariance import WHITE, Covariance
from invprob.solvers.loop import Callback
from invprob.support.tensors import Map

if TYPE_CHECKING:
    from invprob.restoration.methods.learned import NetworkSettings
    from invprob.restoration.methods.weighting import Weighting

# Called after each iteration, with the share of them that are done.
Tick: TypeAlias = Callable[[float], None]
# A number; or for a batch whose items differ, an array (B,) that the solvers upload as a tensor.
Numbers: TypeAlias = Any
_PER_ITEM = ("variance", "eps", "iterations", "head", "ramp", "step", "least_eps", "noise")


@dataclass(frozen=True)
class Problem:
    """Find the batch x in y = Ax + e, where e has the `covariance`. All is in linear light.

    Attributes:
        x0: Where the solver starts.
        finish: Turns a solution into the picture that the caller gets.
        gram_steps: The least and the most steps of an iterative Gram solve in each iteration.
            None leaves them to the operator.
        nonnegative: Whether x cannot be negative.
        has_unlike_channels: Whether each channel has a blur of its own.
        is_solved: Whether `x0` is the solution already.
    """

    A: LinearOperator
    y: Tensor
    x0: Tensor
    covariance: Covariance = WHITE
    finish: Map = lambda x: x
    gram_steps: tuple[int, int] | None = None
    nonnegative: bool = False
    has_unlike_channels: bool = False
    is_solved: bool = False

    def projected(self, x: Tensor, eps: float) -> Tensor:
        """x + A†ε(y − Ax). Noiseless samples are better than any denoised version of them."""
        return x + solver_for(self.A, eps, self.y, self.covariance).pinv(self.y - self.A(x))


@dataclass(frozen=True)
class Settings:
    """The prior's σ² falls from `head`·`variance` to `variance` in `ramp` iterations.

    With BP, β is that σ², and ε rises to `eps` as it falls. With least squares, ADMM takes steps of
    1/ε, so that β = variance·eps throughout.

    Attributes:
        step: ADMM's step on the BP term.
        least_eps: A run starts from no smaller an ε.
        ahead: Those of a run of total variation, whose result is the start.
        weighting: If given, FISTA minimises this stand-in for the fidelity.
        networks: How the learned prior is called, for each item.
        has_short_steps: Whether threads that shared one step would mostly wait for each other.
        noise: Its deviation in the problem's y, if samples of the posterior are to be drawn.
    """

    variance: Numbers = 0.0
    eps: Numbers = 0.0
    iterations: Numbers = 0
    head: Numbers = 1.0
    ramp: Numbers = 1
    step: Numbers = 1.0
    least_eps: Numbers = 0.0
    fidelity: str = "bp"
    ahead: "Settings | None" = None
    weighting: "Weighting | None" = None
    networks: "tuple[NetworkSettings, ...]" = ()
    has_short_steps: bool = False
    noise: Numbers = 0.0

    @classmethod
    def stacked(cls, items: Sequence["Settings"]) -> "Settings":
        """Those of a batch, from items with equal keys."""
        columns = {name: [getattr(item, name) for item in items] for name in _PER_ITEM}
        numbers: Any = {n: v[0] if len(set(v)) == 1 else np.array(v) for n, v in columns.items()}
        aheads = [item.ahead for item in items if item.ahead]
        networks = tuple(network for item in items for network in item.networks)
        return replace(
            items[0], **numbers, ahead=cls.stacked(aheads) if aheads else None, networks=networks
        )

    @property
    def key(self) -> Hashable:
        return self.weighting, self.ahead and self.ahead.key, *(n.key for n in self.networks)

    @property
    def beta(self) -> Numbers:
        return self.variance if self.fidelity == "bp" else self.variance * self.eps

    def scaled(self, factor: Numbers) -> Self:
        """With `factor` times the β."""
        return replace(self, variance=self.variance * factor)

    def excess(self, progress: float) -> Numbers:
        """σ² at this share of the batch's run, over its final value."""
        k = round(progress * (np.max(self.iterations) - 1))
        return self.head ** (np.maximum(self.ramp - 1 - k, 0) / np.maximum(self.ramp - 1, 1))

    def eps_at(self, progress: float) -> Numbers:
        return np.maximum(self.eps / self.excess(progress), np.minimum(self.eps, self.least_eps))

    def last_iterates(self, run: Callable[[int, Callback], object], tick: Tick) -> Tensor:
        """Each item after its own number of iterations of `run(iterations, callback)`."""
        most, kept = int(np.max(self.iterations)), {}

        def keep(k: int, x: Tensor) -> None:
            if k in np.atleast_1d(self.iterations):
                kept[k] = x
            tick(k / most)

        run(most, keep)
        if len(kept) == 1:
            return kept[most]
        return torch.stack([kept[k][item] for item, k in enumerate(self.iterations)])
