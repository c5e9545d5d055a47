"""A cartoon of the sharp scene: flat areas between few, steep edges.

Each edge pixel costs the same, as under the L0 penalty of Xu, Zheng and Jia (2013).
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.fft import rfft2

from invprob.blind.canvas import Canvas
from invprob.blind.kernels import Planes, shrink_slopes, solve_spectrum
from invprob.operators.transforms import power

_STEPS_BETWEEN_FILLS = 3


@dataclass(frozen=True)
class Continuation:
    """The continuation schedule of the L0 penalty.

    A squared slope counts as an edge above a threshold that falls from `first` to `last` in
    `steps`, and is shrunk by `softness` times the threshold. `crispness` weighs the misfit of the
    slopes against that of the pixels, which keeps thin strokes such as text.
    """

    first: float
    last: float
    steps: int
    softness: float
    crispness: float


def draw(
    canvas: Canvas, blurred: Tensor, blur: Tensor, l0_weight: float, continuation: Continuation
) -> tuple[Tensor, Tensor]:
    """The cartoon under the spectrum `blur`, and `blurred` with its gaps filled in from it.

    This is ADMM with a rising penalty. Without the dual variable, as in half-quadratic splitting,
    edges stay soft under a large kernel, and the kernel then collapses to a point.
    """
    laplacian = canvas.laplacian
    weight = 1 + continuation.crispness * laplacian
    gain, adjoint = power(blur) * weight, blur.conj() * weight
    data = adjoint * rfft2(blurred)
    fall = (continuation.last / continuation.first) ** (1 / (continuation.steps - 1))
    cartoon = canvas.image(
        data * gain.add(laplacian, alpha=l0_weight / continuation.first).reciprocal_()
    )
    pull = torch.empty_like(cartoon)
    dual, pulled = np.zeros((cartoon.shape[0], 2, *canvas.shape), np.float32), pull.numpy()[:, 0]
    filters = gain.numpy().reshape(-1, laplacian.numel()), laplacian.numpy().ravel()
    for step in range(continuation.steps):
        threshold = continuation.first * fall**step
        cut = continuation.softness * threshold
        shrink_slopes(cartoon.numpy()[:, 0], dual, fall, cut, pulled)
        spectrum = rfft2(pull)
        solve_spectrum(_rows(spectrum), _rows(data), *filters, l0_weight / threshold)
        cartoon = canvas.image(spectrum)
        if (step + 1) % _STEPS_BETWEEN_FILLS == 0:
            blurred = canvas.completed(spectrum * blur)
            if step + 1 < continuation.steps:
                data = adjoint * rfft2(blurred)
    return cartoon, blurred


def _rows(spectra: Tensor) -> Planes:
    """A view of each item's real and imaginary parts, as one row."""
    return spectra.numpy().view(np.float32).reshape(spectra.shape[0], -1)
