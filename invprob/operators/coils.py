"""Parallel MRI: several coils, each of which sees the image through its own sensitivity."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft
import torch
from torch import Tensor, nn

from invprob.operators.base import LinearOperator
from invprob.operators.sampling import as_mask
from invprob.operators.stored import StoredOperator, as_batch, learned_or
from invprob.operators.whitening import mixed, whitener
from invprob.support.accelerated import is_plain
from invprob.support.arrays import plain_array
from invprob.support.checks import check_finite, sides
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
            (W,) for whole columns. It may be (B, 1, H, W), soft, and learned.
        shape: The (H, W) or (D, H, W) of x. With it, `maps` may have a leading axis, to give each
            batch item its own.

    References:
        Pruessmann, Weiger, Scheidegger and Boesiger, "SENSE: Sensitivity Encoding for Fast MRI",
        Magnetic Resonance in Medicine 42, 1999.
    """

    # Real and imaginary parts, since `to(torch.float32)` would drop half of a complex buffer.
    parts: Tensor
    _mask: Tensor
    _takes_complex = True

    def __init__(self, maps: Array, mask: Array, shape: Sequence[int] | None = None) -> None:
        given: Any = maps
        is_batch = shape is not None and np.ndim(given) == len(shape) + 2
        coils = torch.stack([as_coils(own, "maps") for own in (given if is_batch else [given])])
        coils = coils if is_batch else coils[0]
        self._shape = tuple(coils.shape[1 + is_batch :])
        if self._shape != tuple(shape or self._shape):
            raise InputError(f"the maps are {sides(coils.shape)}, which is not of the given shape")
        weights = vars(self)["_mask"] = _sampled(mask, coils.shape[is_batch:])
        parts = torch.view_as_real(coils)
        super().__init__("parts", learned_or(parts, parts.detach().cpu().double().clone()))
        if isinstance(weights, nn.Parameter):
            self.register_parameter("mask", weights)

    def _up_to_date(self) -> dict[str, Any]:
        return {} if self._mask.requires_grad else super()._up_to_date()

    def _implement(self, definition: Tensor) -> LinearOperator:
        return _Sense(self._as_batch(torch.view_as_complex(definition.contiguous())), self._mask)

    def _as_batch(self, values: Tensor) -> Tensor:
        return as_batch(values, len(self._shape))

    def for_items(self, items: Tensor) -> LinearOperator:
        maps, mask = map(
            self._as_batch, (torch.view_as_complex(self.parts.contiguous()), self._mask)
        )
        if len(maps) == len(mask) == 1:
            return self
        own = (each if len(each) == 1 else each[items.to(each.device)] for each in (maps, mask))
        return MultiCoil(next(own), next(own), self._shape)

    def whitened(self, y: Tensor) -> tuple["MultiCoil", Tensor]:
        """The same problem for one scan (1, coils, …), with equal and independent noise."""
        sampled = self._mask.expand(1, 1, *self._shape)[0, 0].to(y.device) > 0
        if (matrix := whitener(y[0], sampled)) is None:
            return self, y
        maps = self._as_batch(torch.view_as_complex(self.parts.detach().contiguous()))[0]
        return MultiCoil(mixed(matrix, maps), self._mask.detach()), mixed(matrix, y[0])[None]

    def example_batch(self) -> Tensor:
        parts, mask = self.parts.detach(), self._as_batch(self._mask)
        items, coils = self._as_batch(parts[..., 0]).shape[:2]
        return parts.new_empty(max(items, len(mask)), coils, 0, dtype=parts.dtype.to_complex())

    def example_input(self, y: Tensor) -> Tensor:
        return self.implementation().example_input(y)

    def singular_values(self) -> Tensor:
        return LinearOperator.singular_values(self)


def _sampled(mask: Array, shape: torch.Size) -> Tensor:
    """For maps of this shape. The mask may be written out for each coil, but they all share it."""
    try:
        values = as_mask(mask, shape[1:])
    except InputError as error:
        advice = "; the coils must be the first axis of the maps" * (shape[0] > shape[-1])
        raise InputError(f"{error}{advice}") from None
    if values.ndim < len(shape) or values.shape[-len(shape)] == 1:
        return values
    first = values.narrow(-len(shape), 0, 1)
    if values.shape[-len(shape)] != shape[0] or (values != first).any():
        raise InputError(
            "the mask must be the same in all coils; one for each item is (B, 1, H, W)"
        )
    return first


class _Sense(LinearOperator):
    """The maps and the mask absorb the transform's scale, and its two shifts as phase ramps."""

    def __init__(self, maps: Tensor, mask: Tensor) -> None:
        super().__init__(shape := maps.shape[2:], shape)
        before, after = (torch.zeros((), dtype=torch.float64) for _ in range(2))
        for side in shape:
            turns = torch.arange(side, dtype=torch.float64) * (side // 2) / side
            before = before[..., None] + turns
            after = after[..., None] + turns - (side // 2) ** 2 / side
        maps = maps * torch.exp(2j * math.pi * before).to(maps.device)
        sampling = mask * torch.exp(2j * math.pi * after).to(mask.device) / math.sqrt(shape.numel())
        self._there = Constant(maps), Constant(sampling)
        self._back = Constant(sampling.conj_physical()), Constant(maps.conj_physical())
        self._coils, self._items = maps.shape[1], len(mask) if mask.ndim == maps.ndim else 1

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[1] != 1:
            raise InputError(f"x has {x.shape[1]} channels; MultiCoil takes one complex channel")
        maps, sampling = (factor.like(x) for factor in self._there)
        x = x.expand(self._items, *x.shape[1:]) if len(x) == 1 else x
        return _transformed(x * maps, sampling, is_inverse=False)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.shape[1] != self._coils:
            raise InputError(f"y has {y.shape[1]} channels, and there are {self._coils} coil maps")
        sampling, maps = (factor.like(y) for factor in self._back)
        y = y.expand(len(maps), *y.shape[1:]) if len(y) == 1 else y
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
