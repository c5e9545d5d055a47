"""A blur with unknown borders, on the smallest periodic grid that serves."""

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.circular import Circular
from invprob.operators.transforms import Fourier, corner, fast_length
from invprob.support.tensors import Map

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
        psf = within(psf, frame)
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

    def inverse(self, weight: float, loading: Tensor) -> Map:
        """(weight·AᵀA + loading)⁻¹ as if all the grid were observed, for a spectrum `loading`."""
        gram = self._circular.gram_spectrum.like(loading)
        return Fourier(self.in_shape).filter(1 / (weight * gram + loading))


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


def trimmed(psf: Tensor) -> Tensor:
    """Without the margins that hold next to no light."""
    radii = []
    for axis, side in enumerate(psf.shape):
        so_far = psf.movedim(axis, 0).reshape(side, -1).sum(1).cumsum(0)
        ends = torch.searchsorted(
            so_far, so_far[-1] * so_far.new_tensor([_CUT_LIGHT, 1 - _CUT_LIGHT])
        )
        radii.append(int((ends - side // 2).abs().max()))
    return _cropped(psf, radii)


def within(psf: Tensor, frame: tuple[int, ...]) -> Tensor:
    """Cut to the distances that occur within the frame."""
    return _cropped(psf, [side - 1 for side in frame])


def _cropped(psf: Tensor, radii: list[int]) -> Tensor:
    for axis, radius in enumerate(radii):
        if (first := psf.shape[axis] // 2 - radius) > 0:
            psf = psf.narrow(axis, first, 2 * radius + 1)
    return psf / psf.sum()
