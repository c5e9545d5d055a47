"""Operators that keep some pixels or frequencies. Their singular values are 1 or 0."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import fft2, ifft2

from invprob.operators.base import LinearOperator
from invprob.operators.covariance import Covariance
from invprob.operators.gram import Diagonalised, GramSolver
from invprob.operators.spectrum import SingularBasis, loaded_inverse
from invprob.operators.stored import StoredOperator
from invprob.operators.transforms import IDENTITY, mirrored
from invprob.support.checks import as_plane, image_shape
from invprob.support.constants import Constant
from invprob.support.errors import InputError
from invprob.support.tensors import Array, Scalar


def as_mask(mask: Array) -> Tensor:
    """A boolean plane from one with two levels: 0 for missing, and any other for known."""
    plane = as_plane(mask, "the mask")
    known = plane != 0
    if not known.any():
        raise InputError("the mask is all zeros; it must be true (white) where a sample is known")
    if (plane[known] != plane.max()).any():
        raise InputError("the mask has more than two levels; give 0 for missing and 1 for known")
    return known


class _Selection(LinearOperator):
    """AAᵀ is diagonal, with `kept` (ones and zeros) on its diagonal."""

    def __init__(self, shape: Sequence[int], kept: Tensor) -> None:
        super().__init__(shape, kept.shape)
        self._kept = Constant(kept.double())

    def _gram_diagonal(self, like: Tensor) -> Tensor:
        return self._kept.like(like)

    def forward(self, x: Tensor) -> Tensor:
        return x * self._kept.like(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return y * self._kept.like(y)

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        variance = noise.diagonal()
        if variance is None:
            return super().gram_solver(eps, like, noise)
        inverse = loaded_inverse(self._gram_diagonal(like), eps * variance, 1.0)
        return Diagonalised(self, IDENTITY, noise.keep_known(inverse))

    def norm(self) -> float:
        return 1.0

    def singular_values(self) -> Tensor:
        return self._kept.value

    def singular_basis(self) -> SingularBasis:
        return SingularBasis(self._kept.value.flatten(), lambda x: self.forward(x).flatten(2))


class Inpainting(StoredOperator):
    """Keep the known pixels, and set the others to zero: y = mask · x.

    Its pseudo-inverse is its adjoint, which is the operator itself.

    Args:
        mask: An array (H, W) that is true, or not zero, where a pixel is known.
    """

    mask: Tensor
    _takes_complex = True

    def __init__(self, mask: Array) -> None:
        super().__init__("mask", as_mask(mask).double())

    def _implement(self, definition: Tensor) -> LinearOperator:
        return _Selection(definition.shape, definition != 0)


class Identity(Inpainting):
    """The operator of denoising: y = x.

    Args:
        shape: The (H, W) of x.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(torch.ones(image_shape(shape)))


class _FourierSelection(_Selection):
    """y has one entry for each frequency that was sampled, or lies opposite one that was."""

    def __init__(self, mask: Tensor) -> None:
        index = torch.arange(mask.numel())
        opposite = mirrored(index.view(mask.shape), 2).flatten()
        listed = mask.flatten() | mask.flatten()[opposite]
        real, imaginary = index[listed & (index <= opposite)], index[listed & (index < opposite)]
        super().__init__(mask.shape, torch.ones(len(real) + len(imaginary)))
        paired = torch.cat([real != opposite[real], torch.ones_like(imaginary, dtype=torch.bool)])
        # For a real image: positions in the spectrum, seen as interleaved real and imaginary parts.
        self._parts = Constant(torch.cat([2 * real, 2 * imaginary + 1]))
        self._gains = Constant((1 + paired.double()).sqrt())
        # For a complex one: the frequencies themselves, and which of them were really sampled.
        self._frequencies = Constant(index[listed])
        self._sampled = Constant(mask.flatten()[listed].double())
        self._mask = Constant(mask.double())

    def _gram_diagonal(self, like: Tensor) -> Tensor:
        return (self._sampled if like.is_complex() else self._kept).like(like)

    def _pick(self, spectrum: Tensor, keep_phase: bool) -> Tensor:
        if keep_phase:
            picked = spectrum.flatten(2).index_select(2, self._frequencies.like(spectrum))
            return picked * self._sampled.like(picked)
        parts = torch.view_as_real(spectrum).flatten(2)
        return parts.index_select(2, self._parts.like(parts)) * self._gains.like(parts)

    def forward(self, x: Tensor) -> Tensor:
        return self._pick(fft2(x, norm="ortho"), x.is_complex())

    def adjoint(self, y: Tensor) -> Tensor:
        pixels, shape = math.prod(self.in_shape), (*y.shape[:2], *self.in_shape)
        if y.is_complex():
            spectrum = y.new_zeros(*y.shape[:2], pixels)
            spectrum = spectrum.index_copy(2, self._frequencies.like(y), y * self._sampled.like(y))
        else:
            parts = y.new_zeros(*y.shape[:2], 2 * pixels)
            parts = parts.index_copy(2, self._parts.like(y), y * self._gains.like(y))
            spectrum = torch.view_as_complex(parts.view(*shape, 2))
        image: Tensor = ifft2(spectrum.view(shape), norm="ortho")
        return image if y.is_complex() else image.real

    def from_spectrum(self, spectrum: Tensor, keep_phase: bool) -> Tensor:
        mask = self._mask.like(spectrum)
        measured = torch.where(mask > 0, spectrum, 0)
        if not keep_phase:
            counts = (mask + mirrored(mask, 2)).clamp_min(1)
            measured = (measured + mirrored(measured, 2).conj_physical()) / counts
        return self._pick(measured, keep_phase)


class SubsampledFourier(StoredOperator):
    """Keep some of an image's orthonormal Fourier coefficients, as an MRI scanner does.

    A real image has conjugate values at opposite frequencies, so a sample at either gives both. y
    is then (B, C, m): the m independent real and imaginary parts, scaled so that AAᵀ = I.

    A complex image gives a complex y of the same shape: its spectrum at those m frequencies, in row
    order, with zeros where only the opposite frequency was sampled. In both cases the
    pseudo-inverse is the adjoint.

    Args:
        mask: An array (H, W), laid out as `fft2` lays out a spectrum, that is true at the
            frequencies that are measured.
    """

    mask: Tensor
    _takes_complex = True

    def __init__(self, mask: Array) -> None:
        super().__init__("mask", as_mask(mask).double())

    def _implement(self, definition: Tensor) -> LinearOperator:
        return _FourierSelection(definition != 0)

    def from_spectrum(self, spectrum: Tensor, *, keep_phase: bool = False) -> Tensor:
        """Turn a measured spectrum (k-space) into this operator's y.

        Args:
            spectrum: Complex values (B, C, H, W), laid out and scaled as `fft2(x, norm="ortho")`.
                Those outside the mask are ignored.
            keep_phase: Whether the image is complex. For a real one, opposite samples are averaged.

        Returns:
            y, (B, C, m).
        """
        if not spectrum.is_complex() or spectrum.shape[2:] != self.in_shape:
            raise InputError(
                f"the spectrum must be complex and (B, C, {self.in_shape[0]}, {self.in_shape[1]}), "
                f"not {spectrum.dtype} and {tuple(spectrum.shape)}"
            )
        selection = self.implementation()
        assert isinstance(selection, _FourierSelection)
        return selection.from_spectrum(spectrum, keep_phase)
