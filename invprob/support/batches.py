"""Doing work in batches of items that are alike."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

from invprob.support.threads import in_parallel

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def batches_of(
    items: Sequence[_Item], key: Callable[[_Item], Hashable], most: Callable[[_Item], int]
) -> list[list[int]]:
    """The indices of the items, in even batches of one `key`, and of at most `most` items."""
    groups: dict[Hashable, list[int]] = {}
    for index, item in enumerate(items):
        groups.setdefault(key(item), []).append(index)
    batches = []
    for group in groups.values():
        size = math.ceil(len(group) / math.ceil(len(group) / max(most(items[group[0]]), 1)))
        batches += [group[first : first + size] for first in range(0, len(group), size)]
    return sorted(batches)


def map_batches(
    work: Callable[[list[_Item]], Sequence[_Result]],
    items: Sequence[_Item],
    batches: Sequence[list[int]],
    workers: int = 1,
) -> Iterator[_Result]:
    """The results of `work` on each batch, in the order of the items, as soon as they are known."""
    waiting: dict[int, _Result] = {}
    results = in_parallel(lambda batch: work([items[i] for i in batch]), batches, workers)
    following = 0
    for batch, found in zip(batches, results, strict=True):
        waiting.update(zip(batch, found, strict=True))
        while following in waiting:
            yield waiting.pop(following)
            following += 1


def map_alike(
    work: Callable[[list[_Item]], Sequence[_Result]],
    items: Sequence[_Item],
    key: Callable[[_Item], Hashable],
) -> list[_Result]:
    """`map_batches`, with one batch for each `key`."""
    return list(map_batches(work, items, batches_of(items, key, lambda _: len(items))))
