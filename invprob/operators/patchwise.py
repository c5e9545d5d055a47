"""Convolution with a field of kernels, as FFTs of overlapping patches.

Each kernel blurs the patch over which it has weight, and the weighted results are added (Nagy and
O'Leary, 1998; Hirsch, Schuler, Harmeling and Schölkopf, 2011).
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.boundaries import Axis, Extension
from invprob.operators.circular import Circular
from invprob.operators.covariance import Covariance
from invprob.operators.field import cell_centres, mixing_weights
from invprob.operators.gaps import around_gaps
from invprob.operators.gram import GramSolver, Iterative, Richardson, gram_map
from invprob.operators.transforms import corner, fast_length
from invprob.support.constants import Constant
from invprob.support.tensors import Map, Scalar

# The preconditioner fades in over this many of the kernels' standard deviations.
_FADE = 4
# The local spectra are not exact, so their inverse has a gain of at most 1 / this.
_LEAST_LOADING = 1e-4
# The share of the largest step to a neighbour that counts towards a patch's spectrum. Without it,
# one abrupt change in the field overshoots so far that the whole solve must take tiny steps.
_OF_NEIGHBOURS = 0.4
# A step with this many times a kernel's own energy leads to a far sharper one.
_FAR_SHARPER = 3


class _Patches:
    """Patches of one size in one row of the field, as a batch (patches, B·C, *space).

    `down` (H,) and `across` (patches, W) are the weights of their `kernels` over the output.
    `steps` (patches, 4, *taps) lead from each kernel to its neighbours.
    """

    def __init__(
        self, kernels: Tensor, steps: Tensor, down: Tensor, across: Tensor, depth: Sequence[int]
    ) -> None:
        self._top, height = _support(down)
        starts, widths = zip(*map(_support, across), strict=True)
        width, taps = max(widths), kernels.shape[1:]
        self._lefts = [min(start, across.shape[1] - width) for start in starts]
        self.out_shape = (*depth, height, width)
        self.in_shape = tuple(n + k - 1 for n, k in zip(self.out_shape, taps, strict=True))
        grid = tuple(map(fast_length, self.in_shape))
        self.circular = Circular(kernels[:, None], grid, 1, tuple(k - 1 for k in taps))
        self._steps = Circular(steps.float(), grid, 1, (0,) * len(taps))
        down = down[self._top : self._top + height, None]
        across = torch.stack(
            [w[at : at + width] for w, at in zip(across, self._lefts, strict=True)]
        )
        across = across.view(len(across), *[1] * len(taps), width)
        self.weights = Constant(down * across)
        # Two neighbours' weights sum to 1, and so do the squares of these smoother windows.
        self.windows = Constant((math.pi / 2 * down).sin() * (math.pi / 2 * across).sin())

    def spectrum(self, like: Tensor, is_white: bool) -> Tensor:
        """About that of AAᵀ. Where a kernel passes nothing, its neighbours may still.

        Under white noise that overshoots only beside a far sharper kernel, and allowing for the
        others would leave most of the blur.
        """
        added = self._steps.gram_spectrum.like(like)
        own = self.circular.gram_spectrum.like(like).detach()
        if is_white:
            space = tuple(range(2, own.ndim))
            added = added * (added.mean(space, True) > _FAR_SHARPER * own.mean(space, True))
        return own + _OF_NEIGHBOURS * added.amax(1, keepdim=True)

    def cut(self, image: Tensor, shape: Sequence[int]) -> Tensor:
        band = image.narrow(-2, self._top, shape[-2])
        return torch.stack([band.narrow(-1, left, shape[-1]) for left in self._lefts])

    def add(self, patches: Tensor, image: Tensor) -> None:
        for index, left in enumerate(self._lefts):
            band = image.narrow(-2, self._top, patches.shape[-2])
            band.narrow(-1, left, patches.shape[-1]).add_(patches[index])


def _support(weights: Tensor) -> tuple[int, int]:
    """The first index with weight, and how many follow."""
    used = weights.nonzero()
    return int(used[0]), int(used[-1] - used[0]) + 1


def _steps_to_neighbours(kernels: Tensor) -> Tensor:
    steps = []
    for axis, shift in itertools.product((0, 1), (-1, 1)):
        count = kernels.shape[axis]
        beside = (torch.arange(count, device=kernels.device) + shift).clamp(0, count - 1)
        steps.append(kernels.index_select(axis, beside) - kernels)
    return torch.stack(steps, 2)


class Patchwise(LinearOperator):
    """`kernels` (rows, columns, *taps) lie at `places`, as in a `KernelField`."""

    def __init__(self, kernels: Tensor, places: Sequence[Tensor], axes: Sequence[Axis]) -> None:
        super().__init__([axis.length for axis in axes], [axis.samples for axis in axes])
        self._extension, self._kernels = Extension(axes), kernels
        self._extended = tuple(axis.extended for axis in axes)
        down, across = (
            mixing_weights(lines, cell_centres(side))
            for lines, side in zip(places, self.out_shape[-2:], strict=True)
        )
        # On a grid that is finer than the pixels, some kernels have no weight anywhere.
        rows, columns = (w.any(1).nonzero().flatten().tolist() for w in (down, across))

        def length(column: int) -> int:
            return fast_length(_support(across[column])[1] + kernels.shape[-1] - 1)

        alike = [list(group) for _, group in itertools.groupby(sorted(columns, key=length), length)]
        steps = _steps_to_neighbours(kernels.detach())
        self._batches = [
            _Patches(
                kernels[row, group],
                steps[row, group],
                down[row],
                across[group],
                self.out_shape[:-2],
            )
            for row, group in itertools.product(rows, alike)
        ]

    def forward(self, x: Tensor) -> Tensor:
        planes = self._extension.forward(x).flatten(0, 1)
        y = planes.new_zeros(len(planes), *self.out_shape)
        for patches in self._batches:
            blurred = patches.circular.forward(patches.cut(planes, patches.in_shape))
            patches.add(corner(blurred, patches.out_shape) * patches.weights.like(x), y)
        return torch.unflatten(y, 0, x.shape[:2])

    def adjoint(self, y: Tensor) -> Tensor:
        planes = y.flatten(0, 1)
        x = planes.new_zeros(len(planes), *self._extended)
        for patches in self._batches:
            weighted = patches.cut(planes, patches.out_shape) * patches.weights.like(y)
            patches.add(corner(patches.circular.adjoint(weighted), patches.in_shape), x)
        return self._extension.adjoint(torch.unflatten(x, 0, y.shape[:2]))

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        preconditioner = self.preconditioner(eps, like, noise)
        given = self, gram_map(self, eps, noise), eps, noise, preconditioner
        # The preconditioner does not lead back to learned kernels, so those get full solves.
        return Iterative(*given) if self._kernels.requires_grad else Richardson(*given, steps=2)

    def preconditioner(self, eps: Scalar, like: Tensor, noise: Covariance) -> Map:
        """About (AAᵀ + εΣ)⁻¹: each windowed patch is divided by its own spectrum."""
        gain, filters = self._gain.like(like), []
        for patches in self._batches:
            circular = patches.circular
            loading = gain.new_ones(()) * eps * noise.resampled(like, circular.out_shape)
            if loading.ndim == like.ndim:
                loading = loading.expand(*like.shape[:2], *loading.shape[2:]).flatten(0, 1)
            spectrum = patches.spectrum(like, noise.spectrum is None)
            spectrum = spectrum + loading.maximum(_LEAST_LOADING * gain)
            filters.append(circular.coarse.filter(spectrum.reciprocal()))

        def by_local_spectra(r: Tensor) -> Tensor:
            planes = r.flatten(0, 1)
            z = torch.zeros_like(planes)
            for patches, inverse in zip(self._batches, filters, strict=True):
                windows = patches.windows.like(r)
                patches.add(inverse(patches.cut(planes, patches.out_shape) * windows) * windows, z)
            return torch.unflatten(z, 0, r.shape[:2])

        # Below twice the inverse of the largest eigenvalue, steps of full length converge.
        constant = 2 / (gain + eps * noise.typical(like, ()))
        return around_gaps(by_local_spectra, constant, self._fade_widths, like, noise.known)

    @cached_property
    def _gain(self) -> Constant:
        """A bound on the local spectra."""
        return Constant(self._kernels.detach().abs().flatten(2).sum(2).amax().square())

    @cached_property
    def _fade_widths(self) -> list[int]:
        """For each axis. A kernel that is learned on a GPU is not read, and counts as a box."""
        kernels, widths = self._kernels.detach(), []
        mean = kernels.abs().mean((0, 1)) if kernels.is_cpu else torch.ones(kernels.shape[2:])
        for axis, side in enumerate(mean.shape):
            profile = mean.movedim(axis, 0).reshape(side, -1).sum(1)
            spread = torch.arange(side).to(profile).cov(correction=0, aweights=profile).sqrt()
            widths.append(round(_FADE * float(spread)))
        return widths

    def example_batch(self) -> Tensor:
        return self._kernels.detach().new_empty(1, 1, 0)
