"""How well a kernel explains a picture."""

import torch
from torch import Tensor
from torch.fft import rfft2

from invprob.blind import shapes
from invprob.blind.canvas import Canvas, gradient, power, transfer
from invprob.blind.views import View

_NOISE = 0.04
_RIDGE = 2e-4


def surprise(canvas: Canvas, kernel: Tensor) -> Tensor:
    blur, L = transfer(kernel, canvas.shape), canvas.laplacian
    gain = power(blur)
    variance = _NOISE**2
    inverse = 1 / (gain + _RIDGE * (L + 0.05))
    blurred = canvas.pixels
    for ridge in torch.logspace(-1, -3, 3).tolist():
        blurred = canvas.completed(rfft2(blurred) * (gain / (gain + ridge * L)))
    spectrum = rfft2(blurred)
    across, down = gradient(canvas.image(spectrum * (blur.conj() * inverse))).chunk(2, 1)
    across, down = across + across.roll(-1, 2), down + down.roll(-1, 3)
    doubt = 2 * variance * (L * inverse).mean()
    aa, dd, ad = _smoothed(torch.cat([across * across, down * down, across * down], 1)).chunk(3, 1)
    scene = ((aa + doubt) * (dd + doubt) - ad * ad).clamp_min(doubt**2).log() / 2
    misfit = canvas.image(spectrum * (1 - gain * inverse)).square() / variance
    total: Tensor = scene + misfit + (gain * inverse - inverse.log()).mean()
    return total


def _smoothed(planes: Tensor) -> Tensor:
    for dim in (2, 3):
        planes = planes.lerp(planes.roll(1, dim).lerp(planes.roll(-1, dim), 0.5), 0.5)
    return planes


def gains(view: View, kernels: list[Tensor]) -> list[float]:
    canvas = Canvas(view, max(map(shapes.radius, kernels)))
    sharp = surprise(canvas, shapes.point())
    weight = canvas.known / canvas.known.sum().clamp_min(1)
    return [float(((sharp - surprise(canvas, kernel)) * weight).sum()) for kernel in kernels]
