"""A step of the estimate, and what steps need to work on a batch of observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.restoration.model import Model, Observation, Restored
from invprob.restoration.options import Options
from invprob.support.tensors import Map


@dataclass(frozen=True)
class Transformed:
    """A special case, as any number of plainer observations. `back` takes their results."""

    parts: Sequence[Observation]
    back: Callable[..., Restored]


Batch: TypeAlias = Sequence[Observation]
Outcome: TypeAlias = Observation | Transformed
Outcomes: TypeAlias = Sequence[Outcome]
# A step of the estimate takes observations with equal keys, and gives one value for each.
Step: TypeAlias = Callable[[Batch], Outcomes]


def stacked(batch: Batch) -> tuple[Tensor, Tensor | None]:
    """y and `known` for a whole batch. Those of a single item are not copied."""
    masks = [item.known for item in batch if item.known is not None]
    return joined([item.y for item in batch]), joined(masks) if masks else None


def starts_of(batch: Batch) -> Tensor:
    """The rough solutions, or y where the estimate made none."""
    return joined([item.y if item.start is None else item.start for item in batch])


def operator_of(batch: Batch) -> LinearOperator:
    assert batch[0].degradation.operator is not None
    return batch[0].degradation.operator


def joined(items: Sequence[Tensor]) -> Tensor:
    return items[0] if len(items) == 1 else torch.cat(list(items))


def with_values(batch: Batch, y: Tensor) -> list[Observation]:
    return [replace(item, y=own) for item, own in zip(batch, y.split(1), strict=True)]


def each(function: Callable[[Observation], Outcome]) -> Step:
    """A step that has nothing to compute for most pictures, and so takes one at a time."""
    return lambda batch: [function(item) for item in batch]


def where(
    chosen: Sequence[bool], function: Callable[[Observation], Outcome], batch: Batch
) -> Outcomes:
    """`function` of the `chosen` items, and the others as they are."""
    return [function(item) if flag else item for item, flag in zip(batch, chosen, strict=True)]


def then(part: Observation, change: Map) -> Transformed:
    """`part`, whose result needs this `change`."""
    return Transformed([part], lambda result: result._replace(x=change(result.x)))


def solved(x: Tensor, item: Observation) -> Transformed:
    """An observation that needs no solver."""
    return Transformed([], lambda: Restored(x, item.model))


def observations(
    y: Tensor, known: Tensor | None, models: Sequence[Model], options: Sequence[Options]
) -> list[Observation]:
    return list(map(Observation, y.split(1), masks_of(known, len(y)), models, options))


def masks_of(known: Tensor | None, count: int) -> list[Tensor | None]:
    """Each item's own, and None for one that lacks nothing. All may share one."""
    if known is None:
        return [None] * count
    pairs = zip(known.split(1), known.flatten(1).all(1).tolist(), strict=True)
    return [None if is_whole else own for own, is_whole in pairs] * (count // len(known))
