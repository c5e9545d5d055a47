"""Back-projection under unknown borders, at nearly the cost of the circular problem.

Such an operator is a circular one of whose output only a corner is known, perhaps with holes. With
G the circular AAᵀ + εΣ, its Gram solve is G⁻¹r for the completion of r that minimises rᵀG⁻¹r. So
only the missing samples need to be solved for, and one iteration's serve the next as a start.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.fft import fft, rfft

from invprob._tensors import Constant, Map
from invprob.operators.cg import WarmStart
from invprob.operators.gram import Iterative
from invprob.operators.toeplitz import ToeplitzInverse
from invprob.operators.transforms import Fourier, corner, power

_HOLE_STEPS = 2


class Convolution(Protocol):
    coarse: Fourier

    def measure(self, x: Tensor) -> Tensor: ...
    def spread(self, spectrum: Tensor) -> Tensor: ...


class Borders:
    """The missing rows below the known corner of a 2-D grid, and the columns to its right.

    Each strip runs round the whole grid, so a Fourier transform along it leaves one small Toeplitz
    system for each frequency, and it is completed exactly. The two meet only at the corners.
    """

    def __init__(self, inverse: Tensor, grid: tuple[int, ...], known: tuple[int, ...]) -> None:
        """`inverse` is the half spectrum of G⁻¹, in float64 on the CPU."""
        response = Fourier(grid).synthesise(inverse)
        (height, width), self._rows, self._columns = grid, None, None
        if known[0] < height:
            waves = _waves(known[0], height, height)
            system = ToeplitzInverse(rfft(response[..., : height - known[0], :]).mT)
            self._rows = Constant(waves / height), system, Constant(waves.mH.resolve_conj())
        if known[1] < width:
            waves = _waves(known[1], width, width // 2 + 1)
            # These frequencies are their own opposites, so the mirror image counts them again.
            weights = 1 - (2 * torch.arange(width // 2 + 1) % width == 0) / 2
            system = ToeplitzInverse(fft(response[..., : width - known[1]], dim=-2))
            read = Constant((waves * weights / width).T.contiguous())
            self._columns = read, system, Constant(waves.conj_physical())

    def complete(self, residual: Tensor, inverse: Tensor) -> None:
        """Move the half spectrum `residual`, in place, to its best values on each strip in turn."""
        planes = residual.view(-1, *residual.shape[-2:])
        if self._rows:
            read, system, write = self._rows
            change = system((read.like(residual) @ (inverse * residual)).mT).mT
            planes.baddbmm_(
                write.like(residual).expand(len(planes), -1, -1), change.flatten(0, 1), alpha=-1
            )
        if self._columns:
            read, system, write = self._columns
            half = (inverse * residual) @ read.like(residual)
            change = system(half + half.flip(-2).roll(1, -2).conj())
            planes.flatten(0, 1).addmm_(change.flatten(0, 2), write.like(residual), alpha=-1)


def _waves(first: int, length: int, frequencies: int) -> Tensor:
    """exp(2πi·sample·frequency / length), for the samples from `first` on."""
    turns = torch.arange(first, length).outer(torch.arange(frequencies)) % length
    return (2j * math.pi / length * turns.double()).exp()


@dataclass(kw_only=True)
class Completing(Iterative):
    """In a solver run it completes the missing samples; a single solve is conjugate gradients."""

    circular: Convolution
    eigenvalues: Tensor
    borders: Callable[[], Borders]

    def back_projection(self, y: Tensor, warm: WarmStart, steps: int | None) -> Map:
        fourier, borders = self.circular.coarse, self.borders()
        inverse = self.eigenvalues.reciprocal().to(y.dtype.to_complex())
        missing = None if self.noise.known is None else self._missing(y)

        @torch.no_grad()
        def apply(x: Tensor) -> Tensor:
            predicted = self.circular.measure(x)
            if warm.solution is None:
                first_guess = fourier.synthesise(predicted) * self._missing(y)
                warm.solution = fourier.analyse(first_guess + fourier.padded(y))
            residual = (predicted - warm.solution).contiguous()
            borders.complete(residual, inverse)
            if missing is not None:
                self._complete_holes(residual, inverse, missing, steps or _HOLE_STEPS)
            warm.solution = predicted - residual
            return corner(self.circular.spread(residual.mul_(inverse)), x.shape[2:])

        return apply

    def _missing(self, y: Tensor) -> Tensor:
        """1 where the circular operator's output is not known."""
        known = self.noise.keep_known(y.new_ones(1, 1, *y.shape[2:]))
        return 1 - self.circular.coarse.padded(known)

    def _complete_holes(
        self, residual: Tensor, inverse: Tensor, missing: Tensor, steps: int
    ) -> None:
        """Conjugate gradients on the missing samples, preconditioned by G, in place."""
        fourier = self.circular.coarse
        precondition = fourier.filter(self.eigenvalues)
        weights = fourier.energy_weights(inverse.real)
        direction = previous = None
        for _ in range(steps):
            slope = fourier.synthesise(inverse * residual).mul_(missing)
            descent = precondition(slope).mul_(missing)
            energy, spectrum = _per_plane(slope * descent), fourier.analyse(descent)
            if direction is not None and previous is not None:
                spectrum.addcmul_(direction, (energy / previous).to(spectrum.dtype))
            direction, previous = spectrum, energy
            length = energy / _per_plane(power(direction).mul_(weights))
            residual.addcmul_(direction, length.to(residual.dtype), value=-1)


def _per_plane(squares: Tensor) -> Tensor:
    """The sums, kept above zero so that a plane with nothing to do takes a step of nothing."""
    return squares.sum((2, 3), keepdim=True).clamp_min(torch.finfo(squares.dtype).tiny ** 0.5)
