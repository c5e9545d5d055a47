"""What the pipeline asks of a method, and the parameters that a method chooses."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from torch import Tensor

from invprob.restoration.observation import Observation
from invprob.restoration.requests import Request
from invprob.restoration.tasks.base import Setup, Task
from invprob.support.tensors import Scalar

Tick: TypeAlias = Callable[[], None]


@dataclass(frozen=True)
class Plan:
    """The prior's variance per step falls from `head`·`level` to `level` in `ramp` iterations.

    With BP, β is that variance and ε rises to `eps` as it falls. With least squares, ADMM takes
    steps of 1/ε, so that β = level·eps throughout.

    Attributes:
        step: ADMM's step on the BP term.
        first_guess: Where the solver starts.
        trials: About how many steps a search for β takes; 0 if none is due.
        notes: For the caller.
    """

    method: "Method"
    level: Scalar
    iterations: int
    fidelity: str = "bp"
    eps: float = 0.0
    head: float = 1.0
    ramp: int = 1
    step: float = 1.0
    first_guess: Callable[[Setup], Tensor] | None = None
    trials: int = 0
    notes: tuple[str, ...] = ()

    @property
    def beta(self) -> Scalar:
        return self.level if self.fidelity == "bp" else self.level * self.eps

    def excess(self, progress: float) -> float:
        """The prior's variance at this share of the run, over its final value."""
        left = max(1 - progress * (self.iterations - 1) / max(self.ramp - 1, 1), 0)
        return float(self.head**left) if self.ramp > 1 else 1.0

    def start(self, setup: Setup) -> Tensor:
        return setup.x0 if self.first_guess is None else self.first_guess(setup)

    def solve(self, setup: Setup, tick: Tick = lambda: None) -> Tensor:
        return self.method.solve(self, setup, tick)

    def scaled(self, factor: Scalar) -> "Plan":
        """The plan with `factor` times the β."""
        return dataclasses.replace(self, level=self.level * factor)


class Method(ABC):
    """The methods are in the order in which the pipeline calls them."""

    # Whether several threads may each solve a tile.
    is_thread_safe = True

    def has_short_steps(self, y: Tensor) -> bool:
        """Whether threads that shared one step would mostly wait for each other."""
        return False

    @abstractmethod
    def plan(self, task: Task, seen: Observation, request: Request) -> Plan:
        """By rule, with whatever the caller fixed."""

    @abstractmethod
    def search(self, plan: Plan, task: Task, seen: Observation, tick: Tick) -> Plan:
        """With the β that does best on a part of the picture."""

    def finished(self, plan: Plan, request: Request) -> Plan:
        """With the caller's strength."""
        return plan.scaled(request.strength)

    @abstractmethod
    def solve(self, plan: Plan, setup: Setup, tick: Tick) -> Tensor:
        """x, on all of A's domain. `tick` is called after each iteration."""
