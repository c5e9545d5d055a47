"""Finding out, by calling it on zeros, what an operator that the caller wrote takes and gives."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import torch
from torch import Tensor

from invprob.support.tensors import Map

_MOST_COLOURS = 4


def is_callers(owner: object, method: str) -> bool:
    return not str(getattr(type(owner), method).__module__).startswith("invprob.")


def output_like(forward: Map, shape: tuple[int, ...], real: Tensor) -> Tensor:
    """An empty y, given an empty `real` x.

    It may be complex, and have several channels: weights for each broadcast against a single one.
    """
    for _, y in _results(forward, shape, [real, real.to(real.dtype.to_complex())]):
        channels, dtype = kind_of(y, real)
        return real.new_empty(1, channels, 0, dtype=dtype)
    return real


def input_like(forward: Map, shape: tuple[int, ...], y: Tensor, channels: int | None) -> Tensor:
    """An empty x that gives the channels of y, and is complex if y is and `forward` allows it.

    One channel that turns into several real ones has met weights for each channel, as in a colour
    blur. One that turns into several complex ones has been seen by several coils.
    """
    counts = (1, y.shape[1]) if y.is_complex() else (y.shape[1], 1)
    counts = (channels, channels) if channels else counts
    dtypes = dict.fromkeys((y.dtype, y.dtype.to_real()))
    candidates = [y.new_empty(1, count, 0, dtype=dtype) for dtype in dtypes for count in counts]
    results = _results(forward, shape, candidates)
    matching = (x for x, result in results if result.shape[1] == y.shape[1])
    return next(matching, y.new_empty(1, channels or y.shape[1], 0))


def mixes_channels(
    forward: Map, shape: tuple[int, ...], y: Tensor, found: tuple[int, torch.dtype]
) -> bool:
    """Whether an x with more channels than were `found` gives this y too, and they all count."""
    for count in range(max(found[0], y.shape[1]) + 1, _MOST_COLOURS + 1):
        x = y.new_ones(1, count, *shape, dtype=found[1]).cumsum(-1)
        x[:, : found[0]] = 0
        with torch.no_grad(), suppress(Exception):
            if (result := forward(x)).shape[1] == y.shape[1] and result.any():
                return True
    return False


def _results(
    forward: Map, shape: tuple[int, ...], candidates: Iterable[Tensor]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Those that `forward` takes. If it takes none, its first real call shows why."""
    for x in candidates:
        result = None
        with torch.no_grad(), suppress(Exception):
            result = forward(x.new_zeros(*x.shape[:2], *shape))
        if isinstance(result, Tensor) and result.ndim > 2:
            yield x, result


def kind_of(batch: Tensor, precision: Tensor) -> tuple[int, torch.dtype]:
    """Its channels, and its dtype at the other tensor's precision."""
    dtype = precision.dtype
    return batch.shape[1], dtype.to_complex() if batch.is_complex() else dtype.to_real()
