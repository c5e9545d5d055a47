"""Operators that keep some pixels or frequencies. A soft mask weighs them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import fft2, fftn, ifft2, ifftn

from invprob.operators.base import LinearOperator
from invprob.operators.covariance import Covariance
from invprob.operators.gram import Diagonalised, GramSolver
from invprob.operators.spectrum import SingularBasis, loaded_inverse
from invprob.operators.stored import StoredOperator, as_batch
from invprob.operators.transforms import IDENTITY, mirrored
from invprob.support.checks import as_plane, as_real, check_counts, sides, signal_shape
from invprob.support.constants import Constant
from invprob.support.errors import InputError
from invprob.support.tensors import Array, Scalar, complex_dtype


def as_mask(mask: Array, shape: Sequence[int] | None = None) -> Tensor:
    """Weights (H, W); or with a `shape`, any that broadcast to (B, C, *shape).

    A plane of just two levels is a picture of a mask, and its white becomes 1.
    """
    values = as_plane(mask, "the mask") if shape is None else as_real(mask, "the mask")
    wanted = (None, None, *(shape or values.shape))
    pairs = zip(values.shape[::-1], wanted[::-1], strict=False)
    if values.ndim > len(wanted) or any(side and n not in (1, side) for n, side in pairs):
        raise InputError(
            f"the mask is {sides(values.shape)}, and must broadcast to B×C×{sides(shape or ())}"
        )
    if isinstance(mask, Tensor) and mask.requires_grad:
        return mask
    if not (known := values != 0).any():
        raise InputError("the mask is all zeros; it must be true (white) where a sample is known")
    if (values[known] == values.max()).all() and (shape is None or values.max() > 1):
        return known.double()
    if values.min() < 0 or values.max() > 1:
        raise InputError("the mask has more than two levels, so they must be weights from 0 to 1")
    return values


class _Masking(StoredOperator):
    """An operator that a mask defines. Each item or channel may have its own."""

    mask: Tensor
    _takes_complex = True

    def __init__(self, mask: Array, shape: Sequence[int] | None = None) -> None:
        values = as_mask(mask, None if shape is None else signal_shape(shape))
        self._shape = tuple(shape or values.shape[-2:])
        super().__init__("mask", values)

    def _as_batch(self, mask: Tensor) -> Tensor:
        return as_batch(mask, len(self._shape))

    def example_batch(self) -> Tensor:
        return self.mask.detach().new_empty(*self._as_batch(self.mask).shape[:2], 0)

    def for_items(self, items: Tensor) -> LinearOperator:
        mask = self._as_batch(self.mask)
        return self if len(mask) == 1 else type(self)(mask[items.to(mask.device)], self._shape)

    def _check_batch(self, batch: Tensor, name: str, shape: tuple[int, ...]) -> None:
        super()._check_batch(batch, name, shape)
        check_counts(self._as_batch(self.mask), "masks", batch, name)


class _Selection(LinearOperator):
    """AAᵀ is diagonal, with the squares of the weights `kept` on its diagonal."""

    def __init__(self, in_shape: Sequence[int], out_shape: Sequence[int], kept: Tensor) -> None:
        super().__init__(in_shape, out_shape)
        self._kept = Constant(kept.double())

    def _gram_diagonal(self, like: Tensor) -> Tensor:
        return self._kept.like(like).square()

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
        return float(self._kept.value.detach().abs().max())

    def singular_values(self) -> Tensor:
        return self._kept.value.abs().expand(1, 1, *self.out_shape)

    def singular_basis(self) -> SingularBasis:
        values = self.singular_values().flatten()
        return SingularBasis(
            values, lambda x: self.forward(x).flatten(2) / values.where(values > 0, 1)
        )


class Inpainting(_Masking):
    """Keep the known pixels, and set the others to zero: y = mask · x.

    With a mask of ones and zeros, its pseudo-inverse is the operator itself.

    Args:
        mask: An array (H, W) that is true, or not zero, where a pixel is known; or that has weights
            from 0 to 1. A tensor that requires a gradient is not copied, and so can be learned.
        shape: The (N,), (H, W) or (D, H, W) of x. With it, the mask may be anything that broadcasts
            to (B, C, `shape`).
    """

    def _implement(self, definition: Tensor) -> LinearOperator:
        return _Selection(self._shape, self._shape, definition)


class Identity(Inpainting):
    """The operator of denoising: y = x.

    Args:
        shape: The (N,), (H, W) or (D, H, W) of x.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(torch.ones(signal_shape(shape)), shape)

    def transfer(self, like: Tensor) -> Tensor | None:
        return None if like.is_complex() else like.new_ones(1, dtype=complex_dtype(like))


class _WeightedSpectrum(_Selection):
    """y is the whole spectrum of a complex image, times the weights."""

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(fftn(x, dim=tuple(range(2, x.ndim)), norm="ortho"))

    def adjoint(self, y: Tensor) -> Tensor:
        x: Tensor = ifftn(super().adjoint(y), dim=tuple(range(2, y.ndim)), norm="ortho")
        return x


class _FourierSelection(_Selection):
    """y has one entry for each frequency that was sampled, or lies opposite one that was."""

    def __init__(self, mask: Tensor) -> None:
        index = torch.arange(mask.numel())
        opposite = mirrored(index.view(mask.shape), 2).flatten()
        listed = mask.flatten() | mask.flatten()[opposite]
        real, imaginary = index[listed & (index <= opposite)], index[listed & (index < opposite)]
        count = len(real) + len(imaginary)
        super().__init__(mask.shape, (count,), torch.ones(count))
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


class SubsampledFourier(_Masking):
    """Keep some of an image's orthonormal Fourier coefficients, as an MRI scanner does.

    A real image has conjugate values at opposite frequencies, so a sample at either gives both. y
    is then (B, C, m): the m independent real and imaginary parts, scaled so that AAᵀ = I.

    A complex image gives a complex y of the same shape: its spectrum at those m frequencies, in row
    order, with zeros where only the opposite frequency was sampled. In both cases the
    pseudo-inverse is the adjoint.

    Args:
        mask: An array (H, W), laid out as `fft2` lays out a spectrum, that is true at the
            frequencies that are measured.
        shape: The (N,), (H, W) or (D, H, W) of x. With it, the mask may be anything that broadcasts
            to (B, C, `shape`), may have weights from 0 to 1, and may be learned. x is then taken to
            be complex, and y is its whole spectrum times the mask.
    """

    def __init__(self, mask: Array, shape: Sequence[int] | None = None) -> None:
        self._is_packed = shape is None
        super().__init__(mask, shape)
        if self._is_packed and (self.mask.requires_grad or (self.mask % 1).any()):
            raise InputError("a mask that is soft or learned needs a shape, such as shape=(H, W)")

    def _implement(self, definition: Tensor) -> LinearOperator:
        if self._is_packed:
            return _FourierSelection(definition.reshape(self._shape) != 0)
        return _WeightedSpectrum(self._shape, self._shape, definition)

    def example_batch(self) -> Tensor:
        like = super().example_batch()
        return like if self._is_packed else like.to(complex_dtype(like))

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
                f"the spectrum must be complex and (B, C, {', '.join(map(str, self.in_shape))}), "
                f"not {spectrum.dtype} and {tuple(spectrum.shape)}"
            )
        if not isinstance(selection := self.implementation(), _FourierSelection):
            return spectrum * self.mask.to(spectrum.real)
        return selection.from_spectrum(spectrum, keep_phase)
