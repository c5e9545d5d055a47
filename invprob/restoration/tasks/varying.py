"""Deblurring and deconvolving with a field of kernels. Each tile gets its own part of the field."""

import dataclasses

import torch
from torch import Tensor

from invprob.operators.convolution import Blur, Downsample
from invprob.operators.covariance import WHITE
from invprob.operators.field import KernelField, field_within, with_kernels
from invprob.operators.framed import FramedBlur, FramedField
from invprob.operators.gram import Iterative
from invprob.restoration.observation import Observation
from invprob.restoration.resolution import reduced_kernel
from invprob.restoration.tasks.base import Setup, Task
from invprob.restoration.tasks.convolved import on_lattice
from invprob.restoration.tasks.deblurring import Deblurring
from invprob.restoration.tasks.deconvolving import Deconvolving, Instrument
from invprob.support.errors import InputError
from invprob.support.tensors import Map
from invprob.support.windows import WHOLE, Window


class FieldDeblurring(Deblurring):
    """`kernel_used` is the kernel at the centre. The noise is measured under all of them."""

    field_used: KernelField

    def __init__(self, field: KernelField, boundary: str, kernel_error: float = 0.0) -> None:
        if field.kernels.ndim != 4:
            raise InputError("the field's kernels are stacks, which only deconvolve takes")
        super().__init__(field.kernels.flatten(0, 1), boundary, kernel_error)
        kernels = self._kernel.view(*field.kernels.shape[:2], *self._taps)
        self.field_used = with_kernels(field, kernels)
        self.kernel_used, self.treats_channels_alike = self.field_used.centre, True

    def check_batch(self, y: Tensor) -> None:
        """One field serves every item and channel."""

    def cropped(self, window: Window, y: Tensor) -> Task:
        return self._with(field_within(self.field_used, window, y.shape))

    def for_lattice(self) -> Task | None:
        halved = _on_lattice(self.field_used)
        return self._with(halved) if (halved.kernels.sum((2, 3)) > 0).all() else None

    def _smaller(self, factor: float) -> Task:
        field = self.field_used
        return self._with(with_kernels(field, reduced_kernel(field.kernels, factor)))

    def _with(self, field: KernelField) -> Task:
        task = FieldDeblurring(field, self.boundary, self._kernel_error)
        task.notes = self.notes
        return task

    def identified(self, seen: Observation) -> Task:
        return self

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        even = super().setup(seen, window)
        assert isinstance(even.A, Downsample)
        field = field_within(self.field_used, window, seen.y.shape)
        covariance, known = even.covariance, even.covariance.known
        if seen.sensor.noise.is_white:
            covariance = WHITE if known is None else WHITE.leaving_out(known)
        # One step with the local spectra is within 0.1 dB of the exact solve.
        return dataclasses.replace(
            even,
            A=Blur(field, even.A.in_shape, even.A.boundary),
            covariance=covariance,
            most_gram_steps=1,
            has_kernel_for_each_channel=False,
        )

    def metric(self, setup: Setup, eps: float) -> Map:
        solver = setup.A.gram_solver(eps, setup.seen.y, setup.covariance)
        assert isinstance(solver, Iterative)
        assert solver.preconditioner is not None
        return solver.preconditioner


class FieldDeconvolving(Deconvolving):
    """`kernel_used` is the mean PSF, which sets the margins."""

    field_used: KernelField

    def __init__(self, field: KernelField, instrument: Instrument, device: torch.device) -> None:
        super().__init__(field.kernels.mean((0, 1)), instrument, device)
        self.field_used = field

    @property
    def _sharpest(self) -> Tensor:
        kernels = self.field_used.kernels.flatten(0, 1)
        return kernels[kernels.flatten(1).square().sum(1).argmax()]

    def for_lattice(self) -> Task:
        return FieldDeconvolving(_on_lattice(self.field_used), self._instrument, self._device)

    def _operator(self, window: Window, y: Tensor) -> FramedBlur:
        field = field_within(self.field_used, window, y.shape)
        return FramedField(field, tuple(y[(..., *window)].shape[2:]))


def _on_lattice(field: KernelField) -> KernelField:
    return with_kernels(field, on_lattice(field.kernels))
