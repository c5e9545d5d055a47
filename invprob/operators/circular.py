"""Circular convolution and decimation, diagonalised by the Fourier transform."""

import math
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.fft import fft, fftn, irfftn, rfft
from torch.nn.functional import pad

from invprob.operators.base import LinearOperator
from invprob.operators.completion import Borders, Completing
from invprob.operators.covariance import Covariance
from invprob.operators.gram import Diagonalised, GramSolver, Iterative, gram_map
from invprob.operators.spectrum import SingularBasis, loaded_inverse
from invprob.operators.transforms import Fourier, power
from invprob.support.constants import Constant
from invprob.support.per_item import on_host
from invprob.support.tensors import Map, Scalar

# Up to this many taps along an axis, summing them directly is quicker than an FFT.
_FEW_TAPS = 32
# The circular inverse is wrong beside unknown samples by its largest gain, so the gain is capped.
_PRECONDITIONER_FLOOR = 1e-4
# Below this share of ‖A‖², εΣ is too small for float32 to complete unknown borders.
LEAST_LOADING = 1e-6
_REMEMBERED = 16


class Circular(LinearOperator):
    """y[i] = Σⱼ k[j] x[scale·i + origin − j] along each axis, on sides that the scale divides.

    `kernel` is (B or 1, C or 1, *taps). AAᵀ is circulant on the coarse grid. Its eigenvalues are
    the mean of |K|² over the frequencies that decimation folds together (the polyphase form).
    """

    def __init__(
        self, kernel: Tensor, shape: tuple[int, ...], scale: int, origin: tuple[int, ...]
    ) -> None:
        super().__init__(shape, [side // scale for side in shape])
        self.scale, self._kernel, self._origin = scale, kernel, origin
        self._dims = tuple(range(-len(shape), 0))
        self._fine, self.coarse = Fourier(self.in_shape), Fourier(self.out_shape)
        self._recent_borders: dict[object, Borders] = {}

    def _spectrum(self, along_last: Map) -> Tensor:
        """The kernel's transform, one axis at a time so that its padding is never transformed."""
        spectrum = self._kernel
        for dim in reversed(self._dims):
            side, taps, origin = self.in_shape[dim], self._kernel.shape[dim], self._origin[dim]
            if dim == -1 or taps > _FEW_TAPS:
                wrapped = pad(spectrum.movedim(dim, -1), (0, side - taps)).roll(-origin, -1)
                spectrum = (along_last if dim == -1 else fft)(wrapped).movedim(-1, dim)
            else:
                turns = torch.arange(side).outer(torch.arange(taps) - origin) % side
                phases = (-2j * math.pi / side * turns.double()).exp().to(spectrum)
                spectrum = (phases @ spectrum.movedim(dim, -2)).movedim(-2, dim)
        return spectrum.contiguous()

    # These may first be needed inside `no_grad`, and must still lead back to a learned kernel.
    @cached_property
    @torch.enable_grad()
    def _transfer(self) -> Constant:
        return Constant(self._spectrum(rfft))

    @cached_property
    @torch.enable_grad()
    def _conjugate(self) -> Constant:
        return Constant(self._transfer.value.conj_physical())

    @cached_property
    @torch.enable_grad()
    def gram_spectrum(self) -> Constant:
        """The eigenvalues of AAᵀ, laid out as `rfftn` lays out a coarse image."""
        if self.scale == 1:
            return Constant(power(self._transfer.value))
        return Constant(self._eigenvalues()[..., : self.out_shape[-1] // 2 + 1].contiguous())

    def _eigenvalues(self) -> Tensor:
        return self._folded(power(self._spectrum(fft)), self._dims)

    def _folded(self, spectrum: Tensor, dims: tuple[int, ...]) -> Tensor:
        for dim in dims:
            spectrum = torch.unflatten(spectrum, dim, (self.scale, -1)).mean(dim - 1)
        return spectrum

    @cached_property
    def _largest(self) -> float:
        return float(self.gram_spectrum.value.detach().max().sqrt())

    def forward(self, x: Tensor) -> Tensor:
        spectrum = self._fine.analyse(x) * self._transfer.like(x)
        if self.scale > 1:
            spectrum = self._folded(spectrum, self._dims[:-1])
        rows: Tensor = irfftn(spectrum, (*self.out_shape[:-1], self.in_shape[-1]), self._dims)
        return rows[..., :: self.scale]

    def adjoint(self, y: Tensor) -> Tensor:
        """Put zeros between the samples, then filter."""
        if self.scale == 1:
            return self.spread(self.coarse.analyse(y))
        y = pad(y.unsqueeze(-1), (0, self.scale - 1)).flatten(-2)
        spectrum = Fourier((*self.out_shape[:-1], self.in_shape[-1])).analyse(y)
        # Along the other axes, the zeros only repeat the spectrum.
        transfer = self._conjugate.like(y)
        for dim in self._dims[:-1]:
            transfer = torch.unflatten(transfer, dim, (self.scale, -1))
            spectrum = spectrum.unsqueeze(dim - 1)
        product = spectrum * transfer
        return self._fine.synthesise(product.reshape(*product.shape[:2], *self.in_shape[:-1], -1))

    def transfer(self, like: Tensor) -> Tensor | None:
        return self._transfer.like(like) if self.scale == 1 and not like.is_complex() else None

    def measure(self, x: Tensor) -> Tensor:
        """The spectrum of Ax."""
        if self.scale > 1:
            return self.coarse.analyse(self.forward(x))
        return self._fine.analyse(x) * self._transfer.like(x)

    def spread(self, spectrum: Tensor) -> Tensor:
        """Aᵀy from the spectrum of y."""
        if self.scale > 1:
            return self.adjoint(self.coarse.synthesise(spectrum))
        return self._fine.synthesise(spectrum * self._conjugate.like(spectrum))

    def apply_normal(self, x: Tensor) -> Tensor:
        if self.scale > 1:
            return self.adjoint(self.forward(x))
        return self._fine.synthesise(self._fine.analyse(x) * self._complex_gram.like(x))

    @cached_property
    @torch.enable_grad()
    def _complex_gram(self) -> Constant:
        return Constant(self._transfer.value * self._conjugate.value)

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        variances = noise.eigenvalues(like, self.out_shape)
        if variances is None or noise.known is not None:
            return self.corner_solver(self, eps, like, noise)
        inverse = loaded_inverse(self.gram_spectrum.like(like), eps * variances, self._largest)
        if self.scale > 1:
            return Diagonalised(self, self.coarse, inverse)
        return Diagonalised(self, self.coarse, inverse, self._fine, self._transfer.like(like))

    def corner_solver(
        self, A: LinearOperator, eps: Scalar, like: Tensor, noise: Covariance
    ) -> GramSolver:
        """The solver for an A that gives the first corner of this operator's output."""
        variances = noise.eigenvalues(like, self.out_shape)
        preconditioner = self.preconditioner(eps, like, noise)
        if variances is None:
            return Iterative(A, gram_map(A, eps, noise), eps, noise, preconditioner, steps=2)
        eigenvalues = self.gram_spectrum.like(like) + eps * variances
        general = (A, self.coarse.filter(eigenvalues), eps, noise, preconditioner)
        if (known_eps := self._completable(eps, noise)) is None:
            return Iterative(*general, steps=2)
        borders = partial(self._borders, known_eps, noise, A.out_shape)
        return Completing(*general, circular=self, eigenvalues=eigenvalues, borders=borders)

    def _completable(self, eps: Scalar, noise: Covariance) -> Tensor | None:
        """Each item's ε, if G⁻¹ fits float32 and is known without asking a GPU."""
        # The borders' factors have no gradient, so a learned kernel must do without them.
        host = None if self._kernel.requires_grad else on_host(eps)
        if len(self._dims) != 2 or host is None or not noise.is_uniform or not self._kernel.is_cpu:
            return None
        each = torch.as_tensor(host, dtype=torch.float64, device="cpu").view(-1, 1, 1, 1)
        least = each * noise.least_eigenvalues
        return each if (least > LEAST_LOADING * self._largest**2).all() else None

    def _borders(self, eps: Tensor, noise: Covariance, known: tuple[int, ...]) -> Borders:
        """Kept for a few ε, as all the tiles of a picture go through the same ones."""
        key = (*(eps * noise.smallest).flatten().tolist(), noise.spectrum, known)
        if (found := self._recent_borders.get(key)) is None:
            gram = self.gram_spectrum.value.detach()
            inverse = 1 / (gram + eps * noise.typical(gram, self.out_shape))
            recent = list(self._recent_borders.items())[-_REMEMBERED:]
            found = Borders(inverse, self.out_shape, known)
            self._recent_borders = {**dict(recent), key: found}
        return found

    def preconditioner(self, eps: Scalar, like: Tensor, noise: Covariance) -> Map:
        """About (AAᵀ + εΣ)⁻¹, also for an operator that differs from this one at the borders."""
        loading = eps * noise.typical(like, self.out_shape)
        gram = self.gram_spectrum.like(like)
        # A fixed number of steps depends on it, so it must lead back to a learned kernel or ε.
        largest = gram.amax() if gram.requires_grad else self._largest**2
        return self.coarse.filter((gram + (loading + _PRECONDITIONER_FLOOR * largest)).reciprocal())

    def example_batch(self) -> Tensor:
        return self._kernel.detach().new_empty(*self._kernel.shape[:2], 0)

    def norm(self) -> float:
        return self._largest

    def singular_values(self) -> Tensor:
        return self._eigenvalues().sqrt()

    def singular_basis(self) -> SingularBasis:
        values = self._eigenvalues().sqrt()

        def coordinates(x: Tensor) -> Tensor:
            # The Hartley basis is real, and diagonalises every symmetric circulant matrix.
            spectrum = fftn(x if self.scale == 1 else self.forward(x), None, self._dims, "ortho")
            hartley: Tensor = spectrum.real - spectrum.imag
            if self.scale > 1:
                hartley = hartley * loaded_inverse(values.square(), 0.0, self._largest).sqrt()
            return hartley.flatten(2)

        return SingularBasis(values.flatten(), coordinates)
