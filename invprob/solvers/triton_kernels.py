# Triton compiles a kernel's annotations, so only the arguments that need one have one.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-calls, allow-untyped-decorators
"""`adam.step` in Triton: one launch in place of eleven."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from invprob.solvers.adam import EPSILON, MEAN_DECAY, SQUARE_DECAY

_VALUES_AT_ONCE = 256


def step(
    z: Tensor, mean: Tensor, square: Tensor, gradient: Tensor, rates: Tensor, k: int
) -> tuple[Tensor, Tensor, Tensor]:
    """As `adam.step`."""
    given = (values.contiguous() for values in (z, mean, square, gradient, rates))
    results = torch.empty(3, *z.shape, dtype=z.dtype, device=z.device)
    adam_step[(triton.cdiv(z.numel(), _VALUES_AT_ONCE),)](
        *(*given, results, 1 - MEAN_DECAY**k, 1 - SQUARE_DECAY**k, z.numel(), z.shape[1]),
        MEAN_RATE=1 - MEAN_DECAY,
        SQUARE_RATE=1 - SQUARE_DECAY,
        EPSILON=EPSILON,
        RUN=_VALUES_AT_ONCE,
    )
    return results[0], results[1], results[2]


@triton.jit(do_not_specialize=("size", "length"))
def adam_step(
    z,
    means,
    squares,
    gradients,
    rates,
    results,
    mean_bias: tl.float64,
    square_bias: tl.float64,
    size,
    length,
    MEAN_RATE: tl.constexpr,
    SQUARE_RATE: tl.constexpr,
    EPSILON: tl.constexpr,
    RUN: tl.constexpr,
):
    at = tl.program_id(0) * RUN + tl.arange(0, RUN)
    exists = at < size
    gradient = tl.load(gradients + at, exists, 0.0)
    mean, square = tl.load(means + at, exists, 0.0), tl.load(squares + at, exists, 0.0)
    mean += MEAN_RATE * (gradient - mean)
    square += SQUARE_RATE * (gradient * gradient - square)
    deviation = tl.sqrt(square / tl.full((), square_bias, square.dtype))
    direction = mean / tl.full((), mean_bias, mean.dtype) / (deviation + EPSILON)
    moved = tl.load(z + at, exists, 0.0) - tl.load(rates + at // length, exists, 0.0) * direction
    tl.store(results + at, moved, exists)
    tl.store(results + size + at, mean, exists)
    tl.store(results + size + size + at, square, exists)
