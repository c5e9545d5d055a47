"""`tensor.ascend`, on Triton's kernels where they serve."""

from typing import Any

import torch
from torch import Tensor

from invprob.priors.tv import tensor
from invprob.support.accelerated import Accelerated
from invprob.support.tensors import white_probe

# The kernel holds all of a pixel's channels in registers.
_MOST_CHANNELS = 16


def _variant(z: Tensor, *_: object) -> tuple[int, int, torch.dtype] | None:
    return (z.shape[1], z.ndim - 2, z.dtype) if z.shape[1] <= _MOST_CHANNELS else None


def _example(channels: int, axes: int, dtype: torch.dtype) -> tuple[Any, ...]:
    z = white_probe(torch.empty(2, channels, *((13, 21) if axes == 2 else (3, 7, 13)), dtype=dtype))
    weight = z.new_tensor([0.2, 0.6]).view(-1, *[1] * (axes + 1))
    return z, weight, tensor.zero_field(z), None, [0.3, 0.6]


ascend = Accelerated(tensor.ascend, "invprob.priors.tv.triton_kernels", _variant, _example)
