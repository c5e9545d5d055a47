"""Least squares for a kernel that has no negative weight and few positive ones."""

import numpy as np
import torch
from torch import Tensor
from torch.fft import rfft2
from torch.nn.functional import avg_pool2d

from invprob.blind import shapes
from invprob.blind.kernels import Planes, descend
from invprob.operators.transforms import fast_length


def fit(
    kernel: Tensor, curvature: Tensor, descent: Tensor, ridge: float, sparsity: float
) -> Tensor:
    """Lower a quadratic by FISTA, starting at `kernel`.

    `curvature` is the autocorrelation that makes up its Hessian, and `descent` its negative
    gradient at `kernel`. Both are periodic, with the origin at index 0.
    """
    height, width = kernel.shape
    scale = float(curvature[0, 0])
    if not scale > 0:
        return kernel
    start = kernel.numpy()
    taps = _middle(curvature, height - 1, width - 1) / scale
    norm = float(rfft2(torch.from_numpy(taps), tuple(map(fast_length, taps.shape))).abs().max())
    # A weight costs more where its neighbours are small, which favours a connected trail.
    nearby = avg_pool2d(kernel[None], 3, 1, 1)[0]
    support = nearby.numpy() / shapes.typical_weight(nearby) + 0.1
    slope = _middle(descent, height // 2, width // 2) / scale
    slope -= sparsity * shapes.typical_weight(kernel) / support
    fitted = torch.from_numpy(descend(start, taps, slope, ridge, 1 / (norm + ridge)))
    return fitted / total if (total := float(fitted.sum())) > 0 else kernel


def _middle(periodic: Tensor, rows: int, columns: int) -> Planes:
    band = periodic.numpy().take(np.arange(-rows, rows + 1), 0, mode="wrap")
    return band.take(np.arange(-columns, columns + 1), 1, mode="wrap")
