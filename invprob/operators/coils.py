"""Parallel MRI: several coils, each of which sees the image through its own sensitivity."""

import math

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.stored import StoredOperator
from invprob.operators.whitening import mixed, whitener
from invprob.support.accelerated import is_plain
from invprob.support.arrays import plain_array
from invprob.support.checks import as_real, check_finite, sides
from invprob.support.constants import Constant
from invprob.support.errors import InputError
from invprob.support.tensors import Array, has_data


def as_coils(array: Array, name: str) -> Tensor:
    """A finite complex tensor (coils, *space). A batch of one is unwrapped."""
    if not isinstance(array, Tensor):
        values = plain_array(array, name)
        if values.dtype.kind not in "biufc":
            raise InputError(f"{name} must hold numbers, not {values.dtype}")
        array = torch.from_numpy(np.array(values, np.result_type(values.dtype.type, np.complex64)))
    coils = array.to(torch.promote_types(array.dtype, torch.complex64)).resolve_conj()
    coils = coils[0] if coils.ndim > 3 and len(coils) == 1 else coils
    if coils.ndim not in (3, 4) or not coils.numel():
        raise InputError(f"{name} must be (coils, H, W), but has shape {tuple(array.shape)}")
    check_finite(coils, name)
    return coils


class MultiCoil(StoredOperator):
    """The k-space that each coil of an MRI scanner measures, by the model of SENSE.

    x is a complex image (B, 1, H, W), and y is (B, coils, H, W), with zeros where nothing was
    sampled. F is the orthonormal Fourier transform with the origins of both the image and k-space
    at index size // 2::

        yᶜ = mask · F(mapsᶜ · x)

    Args:
        maps: The coils' sensitivities, (coils, H, W), as `coil_maps` gives them; or
            (coils, D, H, W) for a volume. Maps that require a gradient get one.
        mask: True where k-space is sampled: (H, W), or anything that broadcasts to it, such as
            (W,) for whole columns.

    References:
        Pruessmann, Weiger, Scheidegger and Boesiger, "SENSE: Sensitivity Encoding for Fast MRI",
        Magnetic Resonance in Medicine 42, 1999.
    """

    # Real and imaginary parts, since `to(torch.float32)` would drop half of a complex buffer.
    parts: Tensor
    _takes_complex = True

    def __init__(self, maps: Array, mask: Array) -> None:
        coils = as_coils(maps, "maps")
        self._mask = Constant(_sampled(mask, coils.shape))
        parts = torch.view_as_real(coils)
        super().__init__("parts", parts if parts.requires_grad else parts.cpu().double().clone())

    def _implement(self, definition: Tensor) -> LinearOperator:
        return _Sense(torch.view_as_complex(definition.contiguous()), self._mask.value)

    def whitened(self, y: Tensor) -> tuple["MultiCoil", Tensor]:
        """The same problem for one scan (1, coils, …), with equal and independent noise."""
        if (matrix := whitener(y[0], self._mask.value.to(y.device))) is None:
            return self, y
        maps = torch.view_as_complex(self.parts.detach().contiguous())
        return MultiCoil(mixed(matrix, maps), self._mask.value), mixed(matrix, y[0])[None]

    def example_batch(self) -> Tensor:
        parts = self.parts
        return parts.new_empty(1, len(parts), 0, dtype=parts.dtype.to_complex())

    def example_input(self, y: Tensor) -> Tensor:
        return self.implementation().example_input(y)

    def singular_values(self) -> Tensor:
        return LinearOperator.singular_values(self)


def _sampled(mask: Array, shape: torch.Size) -> Tensor:
    values = as_real(mask, "the mask")
    try:
        each = values.expand(1, *shape)[0]
    except RuntimeError:
        raise InputError(
            f"the mask is {sides(values.shape)}, and each of the {shape[0]} maps "
            f"{sides(shape[1:])}; the coils must be the first axis of the maps"
        ) from None
    known = each[0] != 0
    if not known.any():
        raise InputError("the mask is all zeros; it must be true where k-space is sampled")
    if (each != known * each.max()).any():
        raise InputError(
            "the mask must be 1 where k-space is sampled and 0 elsewhere, in all coils"
        )
    return known


class _Sense(LinearOperator):
    """The maps and the mask absorb the transform's scale, and its two shifts as phase ramps."""

    def __init__(self, maps: Tensor, mask: Tensor) -> None:
        super().__init__(mask.shape, mask.shape)
        before, after = (torch.zeros((), dtype=torch.float64) for _ in range(2))
        for side in mask.shape:
            turns = torch.arange(side, dtype=torch.float64) * (side // 2) / side
            before = before[..., None] + turns
            after = after[..., None] + turns - (side // 2) ** 2 / side
        maps = maps * torch.exp(2j * math.pi * before).to(maps.device)
        sampling = mask * torch.exp(2j * math.pi * after) / math.sqrt(mask.numel())
        self._there = Constant(maps), Constant(sampling)
        self._back = Constant(sampling.conj_physical()), Constant(maps.conj_physical())
        self._coils = len(maps)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[1] != 1:
            raise InputError(f"x has {x.shape[1]} channels; MultiCoil takes one complex channel")
        maps, sampling = (factor.like(x) for factor in self._there)
        return _transformed(x * maps, sampling, is_inverse=False)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.shape[1] != self._coils:
            raise InputError(f"y has {y.shape[1]} channels, and there are {self._coils} coil maps")
        sampling, maps = (factor.like(y) for factor in self._back)
        return _transformed(y * sampling, maps, is_inverse=True).sum(1, keepdim=True)

    def example_batch(self) -> Tensor:
        return torch.empty(1, self._coils, 0, dtype=torch.complex64)

    def example_input(self, y: Tensor) -> Tensor:
        return y.new_empty(1, 1, 0, dtype=y.dtype.to_complex())


def _transformed(batch: Tensor, factor: Tensor, is_inverse: bool) -> Tensor:
    """`factor` times the unscaled Fourier transform of `batch`, which may be overwritten.

    SciPy's works in place, and on most of a scanner's sizes takes a third less time than torch's.
    """
    axes, norm = tuple(range(2, batch.ndim)), "forward" if is_inverse else "backward"
    is_for_scipy = batch.is_cpu and is_plain(batch) and is_plain(factor) and has_data(batch)
    if is_for_scipy and not torch.compiler.is_compiling():
        transform = scipy.fft.ifftn if is_inverse else scipy.fft.fftn
        values = transform(batch.numpy(), None, axes, norm, True, torch.get_num_threads())
        return torch.from_numpy(values).mul_(factor)
    result: Tensor = (torch.fft.ifftn if is_inverse else torch.fft.fftn)(batch, None, axes, norm)
    return result * factor
