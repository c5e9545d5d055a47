"""Back-projection under unknown borders, at nearly the cost of the circular problem.

Such an operator is a circular one of whose output only a corner is known, perhaps with holes. With
G the circular AAᵀ + εΣ, its Gram solve is G⁻¹r for the completion of r that minimises rᵀG⁻¹r. So
only the missing samples need to be solved for, and one iteration's serve the next as a start.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.fft import fft, rfft

from invprob.operators.cg import WarmStart
from invprob.operators.gram import Iterative
from invprob.operators.toeplitz import ToeplitzInverse
from invprob.operators.transforms import Fourier, corner
from invprob.support.constants import Constant
from invprob.support.tensors import Map, complex_dtype, row_dots

_HOLE_STEPS = 2
# The steps on the holes include the borders, which then need an exact solve only at these calls.
_EXACT_BESIDE_HOLES = (0, 2)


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
        inverse = self.eigenvalues.reciprocal().to(complex_dtype(y))
        holes, calls = None, itertools.count()
        if self.noise.known is not None:
            holes = _Holes(fourier, self.eigenvalues, self._missing(y))

        def apply(x: Tensor) -> Tensor:
            predicted = self.circular.measure(x)
            if warm.completed is None:
                first_guess = fourier.synthesise(predicted)
                completed = torch.addcmul(fourier.padded(y), first_guess, self._missing(y))
                warm.completed = fourier.analyse(completed).contiguous()
            residual = (predicted - warm.completed).contiguous()
            if holes is None or next(calls) in _EXACT_BESIDE_HOLES:
                borders.complete(residual, inverse)
            if holes is not None:
                for _ in range(steps or _HOLE_STEPS):
                    residual = holes.step(residual, inverse)
            warm.completed = predicted - residual
            return corner(self.circular.spread(_writable(residual).mul_(inverse)), x.shape[2:])

        return apply

    def _missing(self, y: Tensor) -> Tensor:
        """1 where the circular operator's output is not known."""
        known = self.noise.keep_known(y.new_ones(1, 1, *y.shape[2:]))
        return 1 - self.circular.coarse.padded(known)


class _Holes:
    """Conjugate gradients on the `missing` samples, preconditioned by G.

    The last direction is kept from call to call, so that even one step a call gathers momentum.
    """

    def __init__(self, fourier: Fourier, eigenvalues: Tensor, missing: Tensor) -> None:
        self._fourier, self._missing = fourier, missing
        self._precondition = fourier.filter(eigenvalues)
        self._weights = fourier.energy_weights(1 / eigenvalues).to(complex_dtype(missing))
        self._last: list[tuple[Tensor, Tensor]] = []

    def step(self, residual: Tensor, inverse: Tensor) -> Tensor:
        """The next half spectrum. Without a graph, it takes the place of `residual`."""
        slope = self._fourier.synthesise(inverse * residual).mul_(self._missing)
        direction = self._fourier.analyse(self._precondition(slope).mul_(self._missing))
        for earlier, measure in self._last:
            direction = _writable(direction).addcmul_(
                earlier, _per_plane(measure, direction), value=-1
            )
        # ⟨measure, r⟩ is the multiple of `direction` that r holds, in the metric of G⁻¹.
        measure = self._weights * direction
        tiny = torch.finfo(residual.dtype).tiny ** 0.5
        measure = _writable(measure).mul_(1 / (_per_plane(measure, direction) + tiny))
        for way, amount in (*self._last, (direction, measure)):
            residual = _writable(residual).addcmul_(way, _per_plane(amount, residual), value=-1)
        self._last = [(direction, measure)]
        return residual


def _writable(values: Tensor) -> Tensor:
    """Autograd may need the old values."""
    return values.clone() if values.requires_grad else values


def _per_plane(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each plane of two spectra, shaped to scale them."""
    first, second = (torch.view_as_real(spectrum).flatten(2).flatten(0, 1) for spectrum in (a, b))
    return row_dots(first, second).view(*a.shape[:2], *[1] * (a.ndim - 2)).to(a.dtype)
