"""Simulating the observations that `deblur` and `upscale` undo."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.operators.convolution import Downsample
from invprob.restoration.intake import take
from invprob.restoration.tasks.upscaling import sampling_offset


def degrade(
    image: NDArray[Any],
    kernel: Tensor,
    noise: float,
    rng: np.random.Generator,
    scale: int = 1,
    boundary: str = "reflect",
    align: str = "centre",
    peak: float | None = None,
) -> Any:
    x, _, units, _ = take(image, peak)
    A = Downsample(kernel, x.shape[2:], scale, boundary, offset=sampling_offset(scale, align))
    y = torch.cat([A(channel) for channel in x.split(1, 1)], 1)
    return units.give_back(y + noise * torch.from_numpy(rng.standard_normal(y.shape, np.float32)))
