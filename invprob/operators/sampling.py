"""Operators that keep some pixels or frequencies. Their singular values are 1 or 0."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from invprob._errors import InputError
from invprob._tensors import Array, Constant, as_plane, image_shape
from invprob.operators.routed import Loading, Route, RoutedOperator
from invprob.operators.spectrum import SingularBasis, loaded_inverse


def as_mask(mask: Array) -> Tensor:
    """A boolean plane from one with two levels: 0 for missing, and any other for known."""
    plane = as_plane(mask, "the mask")
    known = plane != 0
    if not known.any():
        raise InputError("the mask is all zeros; it must be true (white) where a sample is known")
    if (plane[known] != plane.max()).any():
        raise InputError("the mask has more than two levels; give 0 for missing and 1 for known")
    return known


class _Selection(Route):
    """AAᵀ is diagonal, with `kept` (ones and zeros) on its diagonal."""

    def __init__(self, shape: Sequence[int], kept: Tensor) -> None:
        super().__init__(shape, kept.shape)
        self._kept = Constant(kept.double())

    def forward(self, x: Tensor) -> Tensor:
        return x * self._kept.like(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return y * self._kept.like(y)

    def solve_gram(self, r: Tensor, eps: Loading = 0.0) -> Tensor:
        return r * loaded_inverse(self._kept.like(r), eps, 1.0)

    def pinv(self, y: Tensor, eps: Loading = 0.0) -> Tensor:
        return self.adjoint(y / (1 + eps))

    def norm(self) -> float:
        return 1.0

    def singular_values(self) -> Tensor:
        return self._kept.value

    def _singular_basis(self) -> SingularBasis:
        return SingularBasis(self._kept.value.flatten(), lambda x: self.forward(x).flatten(2))


class Inpainting(RoutedOperator):
    """Keep the pixels where the (H, W) `mask` is true, and set the others to zero."""

    mask: Tensor

    def __init__(self, mask: Array) -> None:
        super().__init__("mask", as_mask(mask).double())

    def _choose_route(self, definition: Tensor) -> Route:
        return _Selection(definition.shape, definition != 0)


class Identity(Inpainting):
    """A = I, for denoising."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(torch.ones(image_shape(shape)))


class _FourierSelection(_Selection):
    def __init__(self, mask: Tensor) -> None:
        index = torch.arange(mask.numel())
        mirror = index.view(mask.shape).flip(0, 1).roll((1, 1), (0, 1)).flatten()
        sampled = mask.flatten() | mask.flatten()[mirror]
        real, imaginary = index[sampled & (index <= mirror)], index[sampled & (index < mirror)]
        super().__init__(mask.shape, torch.ones(len(real) + len(imaginary)))
        paired = torch.cat([real != mirror[real], torch.ones_like(imaginary, dtype=torch.bool)])
        # Positions in the spectrum, seen as interleaved real and imaginary parts.
        self._positions = Constant(torch.cat([2 * real, 2 * imaginary + 1]))
        self._gains = Constant((1 + paired.double()).sqrt())
        self._mask = Constant(mask.double())

    def _pick(self, spectrum: Tensor) -> Tensor:
        parts = torch.view_as_real(spectrum).flatten(2)
        return parts.index_select(2, self._positions.like(parts)) * self._gains.like(parts)

    def forward(self, x: Tensor) -> Tensor:
        return self._pick(torch.fft.fft2(x, norm="ortho"))

    def adjoint(self, y: Tensor) -> Tensor:
        parts = y.new_zeros(*y.shape[:2], 2 * math.prod(self.in_shape))
        parts = parts.index_copy(2, self._positions.like(y), y * self._gains.like(y))
        spectrum = torch.view_as_complex(parts.view(*y.shape[:2], *self.in_shape, 2))
        image: Tensor = torch.fft.ifft2(spectrum, norm="ortho").real
        return image

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        def mirrored(plane: Tensor) -> Tensor:
            return plane.flip(-2, -1).roll((1, 1), (-2, -1))

        mask = self._mask.like(spectrum)
        measured = torch.where(mask > 0, spectrum, 0)
        counts = (mask + mirrored(mask)).clamp_min(1)
        return self._pick((measured + mirrored(measured).conj_physical()) / counts)


class SubsampledFourier(RoutedOperator):
    """Keep the orthonormal Fourier coefficients where `mask` (laid out as `fft2`) is true.

    A real image has conjugate values at opposite frequencies, so a sample at either gives both.
    y is (B, C, m): the m independent real and imaginary parts, scaled so that AAᵀ = I.
    """

    mask: Tensor
    _route: _FourierSelection

    def __init__(self, mask: Array) -> None:
        super().__init__("mask", as_mask(mask).double())

    def _choose_route(self, definition: Tensor) -> Route:
        return _FourierSelection(definition != 0)

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        """y for a measured complex spectrum (B, C, H, W). Opposite samples are averaged."""
        if not spectrum.is_complex() or spectrum.shape[2:] != self.in_shape:
            raise InputError(
                f"the spectrum must be complex and (B, C, {self.in_shape[0]}, {self.in_shape[1]}), "
                f"not {spectrum.dtype} and {tuple(spectrum.shape)}"
            )
        return self._route.from_spectrum(spectrum)
