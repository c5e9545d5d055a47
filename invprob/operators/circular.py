"""Circular convolution and decimation, diagonalised by the Fourier transform."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.fft import fft, fft2, irfft2, rfft, rfft2

from invprob._tensors import Constant, Scalar
from invprob.operators.cg import Map
from invprob.operators.routed import Loading, Route
from invprob.operators.spectrum import SingularBasis, loaded_inverse


def _power(spectrum: Tensor) -> Tensor:
    return spectrum.real.square().addcmul_(spectrum.imag, spectrum.imag)


class Circular(Route):
    """y[i] = Σⱼ k[j] x[scale·i + origin − j], on sides that the scale divides.

    AAᵀ is circulant on the coarse grid. Its eigenvalues are the mean of |K|² over the
    frequencies that decimation folds together (the polyphase form).
    """

    def __init__(
        self, kernel: Tensor, shape: tuple[int, int], scale: int, origin: tuple[int, int]
    ) -> None:
        super().__init__(shape, (shape[0] // scale, shape[1] // scale))
        self.scale, self._kernel, self._origin = scale, kernel.clone(), origin

    def _spectrum(self, transform: Map) -> Tensor:
        """The kernel's transform. Its few rows are transformed first, and then summed directly."""
        (height, width), (top, left) = self.in_shape, self._origin
        rows = torch.nn.functional.pad(self._kernel, (0, width - self._kernel.shape[1]))
        turns = torch.arange(height).outer(torch.arange(len(rows)) - top) % height
        phases = torch.polar(rows.new_ones(()), -2 * math.pi / height * turns.double())
        return phases @ transform(rows.roll(-left, 1))

    @cached_property
    def _transfer(self) -> Constant:
        return Constant(self._spectrum(rfft))

    @cached_property
    def _conjugate(self) -> Constant:
        return Constant(self._transfer.value.conj_physical())

    @cached_property
    def _eigenvalues(self) -> Tensor:
        height, width = self.out_shape
        power = _power(self._spectrum(fft))
        return power.view(self.scale, height, self.scale, width).mean((0, 2))

    @cached_property
    def gram_spectrum(self) -> Constant:
        """The eigenvalues of AAᵀ, laid out as `rfft2` lays out a coarse image."""
        if self.scale == 1:
            return Constant(_power(self._transfer.value))
        return Constant(self._eigenvalues[:, : self.out_shape[1] // 2 + 1].contiguous())

    @cached_property
    def _largest(self) -> float:
        return float(self.gram_spectrum.value.max().sqrt())

    def forward(self, x: Tensor) -> Tensor:
        spectrum = rfft2(x, s=self.in_shape) * self._transfer.like(x)
        if self.scale > 1:
            spectrum = spectrum.unflatten(-2, (self.scale, -1)).mean(-3)
        rows: Tensor = irfft2(spectrum, s=(self.out_shape[0], self.in_shape[1]))
        return rows[..., :: self.scale]

    def adjoint(self, y: Tensor) -> Tensor:
        return self._spread(y, self._conjugate.like(y))

    def _spread(self, y: Tensor, transfer: Tensor) -> Tensor:
        """Put zeros between the samples, then filter. Along the rows that repeats the spectrum."""
        if self.scale > 1:
            y = torch.nn.functional.pad(y.unsqueeze(-1), (0, self.scale - 1)).flatten(-2)
        coarse = rfft2(y, s=(self.out_shape[0], self.in_shape[1])).unsqueeze(-3)
        spectrum = (coarse * transfer.unflatten(-2, (self.scale, -1))).flatten(-3, -2)
        image: Tensor = irfft2(spectrum, s=self.in_shape)
        return image

    def coarse_filter(self, gain: Tensor) -> Map:
        """Multiply by `gain` in the Fourier domain. A smaller image is zero-padded and cut back."""
        # A product of two complex tensors is vectorised; one with a real tensor is not.
        gain = gain.to(gain.dtype.to_complex())

        def apply(r: Tensor) -> Tensor:
            whole: Tensor = irfft2(rfft2(r, s=self.out_shape) * gain, s=self.out_shape)
            return whole[..., : r.shape[-2], : r.shape[-1]]

        return apply

    def inverse_spectrum(self, eps: Scalar, like: Tensor) -> Tensor:
        return loaded_inverse(self.gram_spectrum.like(like), eps, self._largest)

    def solve_gram(self, r: Tensor, eps: Loading = 0.0) -> Tensor:
        return self.coarse_filter(self.inverse_spectrum(eps, r))(r)

    def pinv(self, y: Tensor, eps: Loading = 0.0) -> Tensor:
        if self.scale > 1:
            return self.adjoint(self.solve_gram(y, eps))
        return self._spread(y, self._conjugate.like(y) * self.inverse_spectrum(eps, y))

    def norm(self) -> float:
        return self._largest

    def singular_values(self) -> Tensor:
        return self._eigenvalues.sqrt()

    def _normal_map(self, eps: Scalar | None, like: Tensor) -> Map | None:
        if self.scale > 1:
            return None
        power = self.gram_spectrum.like(like)
        return self.coarse_filter(
            power if eps is None else power * self.inverse_spectrum(eps, like)
        )

    def _singular_basis(self) -> SingularBasis:
        values = self.singular_values()

        def coordinates(x: Tensor) -> Tensor:
            # The Hartley basis is real, and diagonalises every symmetric circulant matrix.
            spectrum = fft2(x if self.scale == 1 else self.forward(x), norm="ortho")
            hartley: Tensor = spectrum.real - spectrum.imag
            if self.scale > 1:
                hartley = hartley * loaded_inverse(values.square(), 0.0, self._largest).sqrt()
            return hartley.flatten(2)

        return SingularBasis(values.flatten(), coordinates)
