"""Adam's step (Kingma and Ba, 2015) for many searches at once, each at its own rate."""

from typing import Any

import torch
from torch import Tensor

from invprob.support.accelerated import Accelerated
from invprob.support.tensors import white_probe

MEAN_DECAY, SQUARE_DECAY, EPSILON = 0.9, 0.999, 1e-8


def step(
    z: Tensor, mean: Tensor, square: Tensor, gradient: Tensor, rates: Tensor, k: int
) -> tuple[Tensor, Tensor, Tensor]:
    """z and its two moments after step k = 1, 2, … Each row is a search, and has one of `rates`."""
    mean = mean.lerp(gradient, 1 - MEAN_DECAY)
    square = square.lerp(gradient.square(), 1 - SQUARE_DECAY)
    deviation = (square / (1 - SQUARE_DECAY**k)).sqrt()
    direction = mean / (1 - MEAN_DECAY**k) / (deviation + EPSILON)
    return z - rates[:, None] * direction, mean, square


def _example(dtype: torch.dtype) -> tuple[Any, ...]:
    z, mean, deviation, gradient = white_probe(torch.empty(4, 3, 100, dtype=dtype))
    return z, mean, deviation.square() / 100, gradient, z.new_tensor([1, 0.4, 0.1]), 3


fused_step = Accelerated(step, "invprob.solvers.triton_kernels", lambda z, *_: (z.dtype,), _example)
