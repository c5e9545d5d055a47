"""Least squares for a kernel that has no negative weight and few positive ones.

The arrays are tiny and the steps many, so this runs in NumPy, whose calls cost less.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage
from torch import Tensor

from invprob.blind import shapes
from invprob.operators.transforms import fast_length

Plane: TypeAlias = NDArray[np.float32]

_STEPS = 15
# A cartoon has less contrast than the scene, so the weights may add up to a little over 1.
_MAX_MASS = 1.1
# Up to this many weights, a matrix is quicker than two Fourier transforms.
_MAX_DENSE = 400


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
    hessian, norm = _convolution(_middle(curvature, height - 1, width - 1) / scale)
    # A weight costs more where its neighbours are small, which favours a connected trail.
    nearby = ndimage.uniform_filter(start, 3, mode="constant")
    support = nearby / shapes.typical_weight(torch.from_numpy(nearby)) + 0.1
    target = hessian(start) + _middle(descent, height // 2, width // 2) / scale
    target -= sparsity * shapes.typical_weight(kernel) / support
    step = 1 / (norm + ridge)
    fitted = ahead = start
    for count in range(_STEPS):
        previous = fitted
        fitted = np.maximum((1 - step * ridge) * ahead + step * (target - hessian(ahead)), 0)
        excess = float(fitted.sum()) - _MAX_MASS
        if excess > 0:
            fitted = np.maximum(fitted - excess / int(np.count_nonzero(fitted)), 0)
        ahead = fitted + count / (count + 3) * (fitted - previous)
    return torch.from_numpy(fitted / fitted.sum()) if fitted.sum() > 0 else kernel


def _convolution(taps: Plane) -> tuple[Callable[[Plane], Plane], float]:
    """Convolution with symmetric `taps` in a window half their size, and a bound on its norm."""
    height, width = ((side + 1) // 2 for side in taps.shape)
    shape = tuple(map(fast_length, taps.shape))
    spectrum = fft.rfft2(taps, shape)
    norm = float(np.abs(spectrum).max())
    if height * width <= _MAX_DENSE:
        matrix = sliding_window_view(taps, (height, width))[::-1, ::-1].reshape(height * width, -1)
        return lambda plane: (matrix @ plane.ravel()).reshape(height, width), norm
    window = (slice(height - 1, 2 * height - 1), slice(width - 1, 2 * width - 1))
    return lambda plane: fft.irfft2(fft.rfft2(plane, shape) * spectrum, shape)[window], norm


def _middle(periodic: Tensor, rows: int, columns: int) -> Plane:
    band = periodic.numpy().take(np.arange(-rows, rows + 1), 0, mode="wrap")
    return band.take(np.arange(-columns, columns + 1), 1, mode="wrap")
