"""Simulating the observations that `deblur` and `upscale` undo."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.operators.convolution import Downsample
from invprob.restoration.filling import fill_coarsely
from invprob.restoration.intake import take
from invprob.restoration.tasks.upscaling import sampling_offset
from invprob.support.arrays import Transparent


def degrade(
    image: NDArray[Any] | Transparent,
    kernel: Tensor,
    noise: float,
    rng: np.random.Generator,
    scale: int = 1,
    boundary: str = "reflect",
    align: str = "centre",
    peak: float | None = None,
) -> Any:
    taken = take(image, peak)
    x = taken.y if taken.alpha is None else fill_coarsely(taken.y, taken.alpha > 0)
    A = Downsample(kernel, x.shape[2:], scale, boundary, offset=sampling_offset(scale, align))
    y = torch.cat([A(channel) for channel in x.split(1, 1)], 1)
    y += noise * torch.from_numpy(rng.standard_normal(y.shape, np.float32))
    degraded = taken.units.give_back(y)
    return degraded if taken.alpha is None else taken.with_alpha(degraded, A(taken.alpha))
