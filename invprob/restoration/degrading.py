"""Simulating the observations that `deblur` and `upscale` undo."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.operators.convolution import Downsample
from invprob.restoration.inputs import take
from invprob.restoration.tasks.convolution import first_sample
from invprob.sensor.filling import fill_coarsely
from invprob.support.arrays import Planes


def degrade(
    image: NDArray[Any] | Planes,
    kernel: Tensor,
    noise: float,
    rng: np.random.Generator,
    scale: int = 1,
    boundary: str = "reflect",
    align: str = "centre",
    peak: float | None = None,
) -> Any:
    given = take(image, peak)
    x = given.y if given.alpha is None else fill_coarsely(given.y, given.alpha > 0)
    A = Downsample(kernel, x.shape[2:], scale, boundary, offset=int(first_sample(scale, align)))
    y = torch.cat([A(channel) for channel in x.split(1, 1)], 1)
    y += noise * torch.from_numpy(rng.standard_normal(y.shape, np.float32))
    return given.give_back(y, alpha=None if given.alpha is None else A(given.alpha))
