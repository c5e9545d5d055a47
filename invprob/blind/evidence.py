"""How well a kernel explains a picture."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import fftfreq, rfft2

from invprob.blind import shapes
from invprob.blind.canvas import Canvas, View, gradient, squared_length, transfer
from invprob.blind.cartoon import Continuation, draw
from invprob.operators.transforms import power

_CONTINUATION = Continuation(first=100, last=0.1, steps=9, softness=0.3, crispness=0)
_RINGING_WEIGHT = 0.4


def gains(view: View, kernels: Sequence[Tensor]) -> list[float]:
    """How much simpler each kernel makes the scene than no blur does, as a logarithm.

    The right kernel gains about 0.1 to 0.5, and a wrong one usually loses.
    """
    canvas = Canvas(view, max(map(shapes.radius, kernels)))
    unexplained = _cost(canvas, shapes.point())
    return [unexplained - _cost(canvas, kernel) for kernel in kernels]


def _cost(canvas: Canvas, kernel: Tensor) -> float:
    """The cost of the best cartoon, and of the ringing that the kernel leaves."""
    weight = canvas.trusted if canvas.trusted.any() else canvas.known
    weight = weight / weight.sum().clamp_min(1)
    blur = transfer(kernel, canvas.shape)
    cartoon, blurred = draw(canvas, canvas.pixels, blur, 1.0, _CONTINUATION)
    misfit = (blurred - canvas.image(rfft2(cartoon) * blur)).square()
    edges = (10 * squared_length(gradient(cartoon))).clamp_max(1)
    drawing = (((misfit + edges) * weight).sum() + 1e-9).log()
    return float(drawing + _RINGING_WEIGHT * _ringing(canvas, blurred, blur, weight))


def _ringing(canvas: Canvas, blurred: Tensor, blur: Tensor, weight: Tensor) -> Tensor:
    """The negative log-likelihood of the deconvolved slopes, under a variance that varies.

    A wrong kernel spreads each edge over the flat areas beside it. The broad shape of the spectrum
    is flattened first, because it says as much about the scene as about the blur.
    """
    gain = power(blur)
    inverse = (gain + 0.003 * canvas.laplacian).rsqrt()
    spectrum = rfft2(blurred) * blur.conj() * (inverse * (gain + 1e-12).rsqrt())
    correlation = canvas.image(power(spectrum).sum((0, 1)) * canvas.laplacian)
    down, across = ((-fftfreq(n, 1 / n).square() / 4).clamp_min(-30).exp() for n in canvas.shape)
    flattening = rfft2(correlation * down.outer(across).float()).real.clamp_min(1e-6).rsqrt()
    energy = squared_length(gradient(canvas.image(spectrum * flattening)))
    for dim in (2, 3):
        energy = energy.lerp(energy.roll(1, dim).lerp(energy.roll(-1, dim), 0.5), 0.5)
    variance = energy + 0.01 * (energy * weight).sum() + 1e-20
    return (variance.log() * weight).sum() - 2 * torch.log(inverse * flattening).mean()
