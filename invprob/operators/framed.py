"""A blur with unknown borders, on the smallest periodic grid that serves."""

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.boundaries import Axis
from invprob.operators.circular import Circular
from invprob.operators.field import KernelField, with_kernels
from invprob.operators.patchwise import Patchwise
from invprob.operators.transforms import Fourier, corner, fast_length
from invprob.support.constants import Constant
from invprob.support.tensors import Map, Scalar

# The core of a PSF is where it exceeds this share of its peak.
_CORE = 0.01
# The share of the light that may be cut from each end of each axis.
_CUT_LIGHT = 2e-4


class FramedBlur(LinearOperator):
    """x lies on a periodic grid, and its first corner, the frame, is observed.

    The rest of the grid is what lies beyond the frame. It is wide enough that no light wraps from
    one side of the frame to the other, and that each side has its own share under the PSF's core.
    Only the faint wings of a wide PSF make the two sides share samples.
    """

    def __init__(self, psf: Tensor, frame: tuple[int, ...]) -> None:
        psf = _within(psf, frame)
        grid = tuple(fast_length(n + m) for n, m in zip(frame, beyond_frame(psf), strict=True))
        super().__init__(grid, frame)
        # The side of a cube as large as the PSF is at half its height.
        self.width: float = int((psf > psf.max() / 2).sum()) ** (1 / psf.ndim)
        self._circular = Circular(psf[None, None], grid, 1, tuple(k // 2 for k in psf.shape))

    def forward(self, x: Tensor) -> Tensor:
        return self.framed(self._circular.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._circular.adjoint(y)

    def framed(self, x: Tensor) -> Tensor:
        return corner(x, self.out_shape)

    def inverse(self, weight: Scalar, loading: Tensor) -> Map:
        """(weight·AᵀA + loading)⁻¹ as if all the grid were observed, for a spectrum `loading`."""
        gram = self._circular.gram_spectrum.like(loading)
        return Fourier(self.in_shape).filter(1 / (weight * gram + loading))


class FramedField(FramedBlur):
    """For a field of PSFs. The grid, the width and `inverse` are those of their mean."""

    def __init__(self, field: KernelField, frame: tuple[int, ...]) -> None:
        field = trimmed_field(field, frame)
        super().__init__(field.kernels.mean((0, 1)), frame)
        axes = [
            Axis(n + k - 1, k, "valid") for n, k in zip(frame, field.kernels.shape[2:], strict=True)
        ]
        self._patchwise = Patchwise(field.kernels, field.places, axes)
        # The samples of the periodic grid whose light reaches the frame.
        self._sources = [
            Constant((torch.arange(axis.length) - (axis.taps - 1) // 2) % side)
            for axis, side in zip(axes, self.in_shape, strict=True)
        ]

    def forward(self, x: Tensor) -> Tensor:
        for dim, sources in enumerate(self._sources, 2):
            x = x.index_select(dim, sources.like(x))
        return self._patchwise.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        x = self._patchwise.adjoint(y)
        for dim, (sources, side) in enumerate(zip(self._sources, self.in_shape, strict=True), 2):
            grid = x.new_zeros(*x.shape[:dim], side, *x.shape[dim + 1 :])
            x = grid.index_add_(dim, sources.like(y), x)
        return x


def trimmed_field(field: KernelField, frame: tuple[int, ...]) -> KernelField:
    """`trimmed`, by the mean of the PSFs."""
    shape = trimmed(field.kernels.mean((0, 1)), frame).shape
    psfs = [_cropped(psf, [side // 2 for side in shape]) for psf in field.kernels.flatten(0, 1)]
    return with_kernels(field, torch.unflatten(torch.stack(psfs), 0, field.kernels.shape[:2]))


def beyond_frame(psf: Tensor) -> list[int]:
    """How much longer than the frame each side of the grid must be."""
    pairs = zip(psf.shape, core_radii(psf), strict=True)
    return [min(max(side // 2, 2 * core), side - 1) for side, core in pairs]


def core_radii(psf: Tensor) -> list[int]:
    radii = []
    for axis, side in enumerate(psf.shape):
        profile = psf.movedim(axis, 0).reshape(side, -1).amax(1)
        radii.append(int(((profile > _CORE * profile.max()).nonzero() - side // 2).abs().max()))
    return radii


def trimmed(psf: Tensor, frame: tuple[int, ...]) -> Tensor:
    """Without the margins that hold next to no light, or that reach beyond the frame."""
    psf, radii = _within(psf, frame), []
    for axis, side in enumerate(psf.shape):
        so_far = psf.movedim(axis, 0).reshape(side, -1).sum(1).cumsum(0)
        ends = torch.searchsorted(
            so_far, so_far[-1] * so_far.new_tensor([_CUT_LIGHT, 1 - _CUT_LIGHT])
        )
        radii.append(int((ends - side // 2).abs().max()))
    return _cropped(psf, radii)


def _within(psf: Tensor, frame: tuple[int, ...]) -> Tensor:
    """Cut to the distances that occur within the frame."""
    return _cropped(psf, [side - 1 for side in frame])


def _cropped(psf: Tensor, radii: list[int]) -> Tensor:
    for axis, radius in enumerate(radii):
        if (first := psf.shape[axis] // 2 - radius) > 0:
            psf = psf.narrow(axis, first, 2 * radius + 1)
    return psf / psf.sum()
