"""Limited-memory BFGS (Nocedal, 1980), with a preconditioner and no reading back from a device."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from invprob.support.tensors import Map, row_dots

_MEMORY = 4
_RETREAT = 0.3


class _Pair(NamedTuple):
    """A step, the change of the gradient across it, and that change preconditioned."""

    step: Tensor
    change: Tensor
    preconditioned: Tensor
    # 1 / ⟨step, change⟩; zero for a pair that is to be ignored.
    weight: Tensor


def lbfgs(
    cost: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor, precondition: Map
) -> Iterator[Tensor]:
    """The iterates of a batch of problems, each for one call of `cost` and one of `precondition`.

    `cost` gives each item's value and the gradient, and `precondition` is near the inverse
    Hessian. In place of a line search, a step that raises the cost is undone, and the next one is
    shorter.
    """
    value, gradient = cost(x)
    descent = precondition(gradient)
    pairs: deque[_Pair] = deque(maxlen=_MEMORY)
    scale, length = x.new_ones(()), x.new_ones(())
    while True:
        step = _newton_step(gradient, descent, pairs, scale).mul_(-length)
        new_value, new_gradient = cost(x + step)
        change = new_gradient.sub_(gradient)
        preconditioned = precondition(change)
        curvature, has_fallen = _dot(step, change), new_value <= value
        is_better = has_fallen.view_as(curvature)
        # A step that failed has still measured the curvature along it.
        is_convex = curvature > 1e-30
        pairs.append(_Pair(step, change, preconditioned, torch.where(is_convex, 1 / curvature, 0)))
        scale = torch.where(is_convex & is_better, curvature / _dot(change, preconditioned), scale)
        taken = is_better.to(x.dtype)
        x = torch.addcmul(x, step, taken)
        gradient.addcmul_(change, taken)
        descent.addcmul_(preconditioned, taken)
        value = torch.where(has_fallen, new_value, value)
        length = torch.where(is_better, 1, _RETREAT * length)
        yield x


def _newton_step(gradient: Tensor, descent: Tensor, pairs: deque[_Pair], scale: Tensor) -> Tensor:
    """The two-loop recursion. `descent` is the preconditioned gradient."""
    rest, step, shares = gradient.clone(), descent.clone(), []
    for pair in reversed(pairs):
        shares.append(pair.weight * _dot(pair.step, rest))
        rest.addcmul_(pair.change, shares[-1], value=-1)
        step.addcmul_(pair.preconditioned, shares[-1], value=-1)
    step *= scale
    for pair, share in zip(pairs, reversed(shares), strict=True):
        step.addcmul_(pair.step, share - pair.weight * _dot(pair.change, step))
    return step


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return row_dots(a, b).view(-1, *[1] * (a.ndim - 1))
