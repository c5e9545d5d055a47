"""Pieces of a picture on a larger periodic grid, where a convolution is a product of spectra."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq
from torch.nn.functional import pad

from invprob.operators.transforms import fast_length


@dataclass(frozen=True)
class View:
    """Grey pieces (N, 1, h, w) on the CPU, scaled so that their slopes have a mean square of 1.

    `known` is 1 where a pixel exists, and `trusted` where it is not clipped either. `noise` is the
    share of that mean square that is due to noise.
    """

    pixels: Tensor
    known: Tensor
    trusted: Tensor
    noise: float


class Canvas:
    """`view`, with a margin wide enough that a kernel of radius `reach` does not wrap around.

    The margin is as unknown as a masked pixel. Both are filled with what the model predicts.
    """

    def __init__(self, view: View, reach: int) -> None:
        height, width = view.pixels.shape[2:]
        self.shape = (fast_length(height + 2 * reach + 2), fast_length(width + 2 * reach + 2))
        margins = (0, self.shape[1] - width, 0, self.shape[0] - height)
        self.known = pad(view.known, margins)
        self.trusted = pad(view.trusted, margins)
        self.pixels = padded_periodically(
            padded_periodically(view.pixels, 2, self.shape[0]), 3, self.shape[1]
        )
        down, across = (
            2 - 2 * (2 * torch.pi * frequencies).cos()
            for frequencies in (fftfreq(self.shape[0]), rfftfreq(self.shape[1]))
        )
        self.laplacian = (down[:, None] + across).float()

    def image(self, spectrum: Tensor) -> Tensor:
        image: Tensor = irfft2(spectrum, self.shape)
        return image

    def completed(self, predicted: Tensor) -> Tensor:
        """The pixels where they are known, and elsewhere those of the spectrum `predicted`."""
        return self.image(predicted).lerp(self.pixels, self.known)


def transfer(kernel: Tensor, shape: tuple[int, int]) -> Tensor:
    """The spectrum of a centred kernel, or of each of several, on a grid of `shape`."""
    height, width = kernel.shape[-2:]
    placed = pad(kernel, (0, shape[1] - width, 0, shape[0] - height))
    spectrum: Tensor = rfft2(placed.roll((-(height // 2), -(width // 2)), (-2, -1)))
    return spectrum


def gradient(image: Tensor) -> Tensor:
    """Periodic differences across and down, as two channels."""
    return torch.cat([image.roll(-1, 3), image.roll(-1, 2)], 1) - image


def squared_length(slopes: Tensor) -> Tensor:
    across, down = slopes.chunk(2, 1)
    return (across * across).addcmul_(down, down)


def padded_periodically(pixels: Tensor, dim: int, length: int) -> Tensor:
    """Lengthened by a ramp from the last line back to the first."""
    ramp = torch.linspace(0, 1, length - pixels.shape[dim] + 2, dtype=pixels.dtype)[1:-1]
    last, first = pixels.narrow(dim, -1, 1), pixels.narrow(dim, 0, 1)
    return torch.cat([pixels, last.lerp(first, ramp[:, None] if dim == 2 else ramp)], dim)
