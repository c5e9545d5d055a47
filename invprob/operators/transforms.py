"""Changes of basis in which an operator becomes diagonal."""

import math

import torch
from torch import Tensor
from torch.fft import irfftn, rfftn
from torch.nn.functional import pad

from invprob.support.tensors import Map, complex_dtype


class Transform:
    """Orthonormal up to a scale: `analyse` gives coordinates, and `synthesise` undoes that."""

    def __init__(self, analyse: Map, synthesise: Map) -> None:
        self.analyse, self.synthesise = analyse, synthesise

    def filter(self, gain: Tensor) -> Map:
        """Multiply each coordinate by its `gain`."""
        return lambda x: self.synthesise(self.analyse(x) * gain)


IDENTITY = Transform(lambda x: x, lambda x: x)


class Fourier(Transform):
    """The half spectrum of real signals on a periodic `grid`. A smaller one is zero-padded."""

    def __init__(self, grid: tuple[int, ...]) -> None:
        dims = tuple(range(-len(grid), 0))
        super().__init__(lambda x: rfftn(x, grid, dims), lambda z: irfftn(z, grid, dims))
        self._grid = grid

    def padded(self, x: Tensor) -> Tensor:
        spare = (side - x.shape[dim] for dim, side in enumerate(self._grid, -len(self._grid)))
        return pad(x, [margin for after in reversed(list(spare)) for margin in (0, after)])

    def energy_weights(self, gain: Tensor) -> Tensor:
        """w, for which the sum of w·|analyse(x)|² is ⟨x, filter(gain)(x)⟩ (Parseval)."""
        frequency = torch.arange(gain.shape[-1], device=gain.device)
        has_opposite = 2 * frequency % self._grid[-1] > 0
        return gain * (1 + has_opposite) / math.prod(self._grid)

    def filter(self, gain: Tensor) -> Map:
        # A product of two complex tensors is vectorised; one with a real tensor is not.
        whole = super().filter(gain.to(complex_dtype(gain)))
        return lambda x: corner(whole(x), x.shape[-len(self._grid) :])


def corner(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The first `shape` samples of the last axes."""
    for dim, side in enumerate(shape, -len(shape)):
        x = x.narrow(dim, 0, side)
    return x


def mirrored(spectrum: Tensor, dims: int) -> Tensor:
    """The value at −f for each frequency f of a full spectrum over the last `dims` axes."""
    axes = tuple(range(-dims, 0))
    return torch.roll(spectrum.flip(axes), (1,) * dims, axes)


def power(spectrum: Tensor) -> Tensor:
    return spectrum.real.square().addcmul_(spectrum.imag, spectrum.imag)


def fast_length(least: int) -> int:
    """The smallest even length of at least `least` with no prime factor above 7; or 1."""
    length = least + least % 2 * (least > 1)
    while 210**16 % length:
        length += 2
    return length
