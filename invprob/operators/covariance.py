"""The covariance Σ of the noise, which takes the place of I in both fidelities."""

import copy
from typing import Self

import torch
from torch import Tensor

from invprob.operators.cg import conjugate_gradients
from invprob.operators.transforms import Fourier, mirrored
from invprob.support.checks import as_real, sides
from invprob.support.constants import Constant
from invprob.support.errors import InputError
from invprob.support.tensors import Array, Scalar, has_data


class Covariance:
    """Noise that is not white, for the `covariance` of `LeastSquares` and `BackProjection`.

    A diagonal V sets each sample's variance, and a circulant C correlates neighbours::

        Σ = V^½ C V^½

    Args:
        variance: The diagonal of V: a number, or an array that broadcasts against y. A sample of
            infinite variance is left out of the fit, whatever y holds there.
        spectrum: The eigenvalues of C: the noise's power at each frequency, laid out as `fftn` lays
            out one channel of y. The default is all ones, which is white noise. If it is larger
            than y, then y is taken to be the first corner of that periodic grid.
    """

    def __init__(self, variance: Array = 1.0, spectrum: Array | None = None) -> None:
        self._variance: Scalar = 1.0
        # False where a sample is left out; None if none is.
        self.known: Tensor | None = None
        self._set_variance(variance)
        # The power at the frequencies that `rfftn` keeps, and the grid that they belong to.
        self.spectrum: Constant | None = None
        self._grid: tuple[int, ...] = ()
        self._least_power: Scalar = 1.0
        if spectrum is not None:
            self._set_spectrum(as_real(spectrum, "the noise spectrum"))

    def _set_variance(self, variance: Array) -> None:
        values = variance if isinstance(variance, Tensor) else torch.tensor(variance, dtype=float)  # type: ignore[arg-type]
        if not has_data(values):
            self._variance, self.known = values.nan_to_num(posinf=1.0), values.isfinite()
            return
        if not (values > 0).all() or values.isinf().all():
            raise InputError("the variance must be positive, and finite for at least one sample")
        known = values.isfinite()
        self.known = None if known.all() else known
        typical = values.detach().masked_fill(~known, 0).amax()
        values = torch.where(known, values, typical)
        is_uniform = not values.requires_grad and bool((values == typical).all())
        self._variance = float(typical) if is_uniform else values

    def _set_spectrum(self, power: Tensor) -> None:
        if not power.ndim or not (power > 0).all():
            raise InputError("the noise spectrum must be an array of positive numbers")
        # Real noise is as strong at −f as at f.
        power = (power + mirrored(power, power.ndim)) / 2
        self._grid, self._least_power = tuple(power.shape), float(power.min())
        self.spectrum = Constant(power[..., : power.shape[-1] // 2 + 1].contiguous())

    @classmethod
    def of_spectra(cls, spectra: Tensor, grid: tuple[int, ...]) -> Self:
        """Noise whose power is `spectra` (B or 1, 1, …), laid out as `rfftn` lays out `grid`."""
        noise = cls()
        noise.spectrum, noise._grid = Constant(spectra), grid
        noise._least_power = spectra.amin(tuple(range(1, spectra.ndim)), keepdim=True)
        return noise

    def leaving_out(self, known: Tensor) -> Self:
        """The same noise, with infinite variance wherever `known` is false."""
        return self.knowing(known if self.known is None else known & self.known.to(known.device))

    def knowing(self, known: Tensor | None) -> Self:
        """The same noise on these samples, whichever were left out before."""
        partial = copy.copy(self)
        partial.known = known
        return partial

    def fitted_to(self, y: Tensor) -> Self:
        """A copy on the device of `y`, once it is clear that the two belong together."""
        fitted = copy.copy(self)
        if isinstance(self._variance, Tensor):
            fitted._variance = _broadcastable(self._variance, y).to(y.dtype.to_real())  # noqa: SLF001
        if self.known is not None:
            fitted.known = _broadcastable(self.known, y)
        if self.spectrum is not None:
            space = y.shape[2:]
            if len(self._grid) != len(space) or any(map(int.__lt__, self._grid, space)):
                raise InputError(f"the noise spectrum is {sides(self._grid)}, and y {sides(space)}")
            if y.is_complex():
                raise InputError("a noise spectrum is for real y; give a variance for each sample")
        return fitted

    def for_items(self, items: Tensor) -> Self:
        """The covariance of these batch items alone. It must have been fitted to y."""
        chosen = copy.copy(self)
        for name in ("_variance", "known"):
            if isinstance(values := getattr(self, name), Tensor) and len(values) > 1:
                setattr(chosen, name, values[items])
        return chosen

    @property
    def is_identity(self) -> bool:
        is_unit = isinstance(self._variance, float) and self._variance == 1
        return is_unit and self.known is None and self.spectrum is None

    @property
    def is_uniform(self) -> bool:
        """Whether all known samples, in every channel and item, have the same variance."""
        return not isinstance(self._variance, Tensor)

    def diagonal(self) -> Scalar | None:
        """The variance of each known sample, if no two samples are correlated."""
        return self._variance if self.spectrum is None else None

    def eigenvalues(self, like: Tensor, grid: tuple[int, ...] = ()) -> Scalar | None:
        """Σ in the Fourier basis of `grid`, or in every basis without one; None if not diagonal.

        Samples that are left out are not allowed for.
        """
        variance = self._variance
        if isinstance(variance, Tensor) and any(side > 1 for side in variance.shape[2:]):
            return None
        if self.spectrum is None:
            return variance
        return variance * self.spectrum.like(like) if grid == self._grid else None

    def typical(self, like: Tensor, grid: tuple[int, ...]) -> Scalar:
        """`eigenvalues` where they exist, and otherwise those of white noise of the same power."""
        if (exact := self.eigenvalues(like, grid)) is not None:
            return exact
        if self.spectrum is None:
            return self._mean_variance
        space = tuple(range(-len(self._grid), 0))
        return self._mean_variance * self.spectrum.like(like).mean(space, keepdim=True)

    @property
    def _mean_variance(self) -> Scalar:
        if not isinstance(variance := self._variance, Tensor):
            return variance
        return variance.detach().mean(tuple(range(2, variance.ndim)), keepdim=True)

    def resampled(self, like: Tensor, grid: tuple[int, ...]) -> Scalar:
        """As `typical`, but a spectrum keeps its shape: `grid` takes its nearest frequencies."""
        if self.spectrum is None:
            return self.typical(like, grid)
        power = self.spectrum.like(like)
        for dim, (own, side) in enumerate(zip(self._grid, grid, strict=True), -len(grid)):
            count = side // 2 + 1 if dim == -1 else side
            nearest = (torch.arange(count, device=like.device) * own + side // 2) // side
            power = power.index_select(dim, nearest.clamp_max(power.shape[dim] - 1))
        return self._mean_variance * power

    @property
    def smallest(self) -> float:
        """A lower bound on the eigenvalues."""
        return float(
            torch.as_tensor(self.least_eigenvalues, dtype=torch.float64, device="cpu").min()
        )

    @property
    def least_eigenvalues(self) -> Scalar:
        """`smallest`, for each item if each has its own spectrum."""
        variance = self._variance
        least = float(variance.detach().min()) if isinstance(variance, Tensor) else variance
        return least * self._least_power

    def keep_known(self, r: Tensor) -> Tensor:
        return r if self.known is None else torch.where(self.known, r, 0)

    def times(self, r: Tensor) -> Tensor:
        """Σr, as if every sample were known."""
        if self.spectrum is None:
            return r if self.is_identity else self._variance * r
        deviation: Scalar = self._variance**0.5
        return deviation * Fourier(self._grid).filter(self.spectrum.like(r))(deviation * r)

    def coloured(self, white: Tensor) -> Tensor:
        """Noise of this covariance, from white noise of unit variance."""
        if self.spectrum is not None:
            white = Fourier(self._grid).filter(self.spectrum.like(white).sqrt())(white)
        deviation: Scalar = self._variance**0.5
        return deviation * white

    def solve(self, r: Tensor) -> Tensor:
        """Σ⁻¹r over the known samples, and zero at the others."""
        r = self.keep_known(r)
        if self.spectrum is None:
            return r if self.is_identity else r / self._variance
        deviation: Scalar = self._variance**0.5
        whiten = Fourier(self._grid).filter(1 / self.spectrum.like(r))

        def circular_inverse(v: Tensor) -> Tensor:
            return self.keep_known(whiten(v / deviation) / deviation)

        if self.known is None and r.shape[2:] == self._grid:
            return circular_inverse(r)
        solution = conjugate_gradients(
            lambda v: self.keep_known(self.times(v)), r, preconditioner=circular_inverse
        )
        return self.keep_known(solution)


def _broadcastable(values: Tensor, y: Tensor) -> Tensor:
    shape = (1,) * (y.ndim - values.ndim) + tuple(values.shape)
    if len(shape) > y.ndim or any(n not in (1, m) for n, m in zip(shape, y.shape, strict=True)):
        raise InputError(f"the variance is {sides(values.shape)}, and y {sides(y.shape)}")
    return values.reshape(shape).to(y.device)


WHITE = Covariance()
