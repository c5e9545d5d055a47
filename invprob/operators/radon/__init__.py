"""The Radon transform of tomography, for parallel rays and for a fan."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.operators.base import LinearOperator
from invprob.operators.cg import iterate
from invprob.operators.covariance import Covariance
from invprob.operators.gram import GramSolver, Iterative, gram_map
from invprob.operators.radon import filters, projection
from invprob.operators.radon.geometry import Geometry
from invprob.operators.stored import StoredOperator, learned_or
from invprob.operators.transforms import Fourier, fast_length
from invprob.support.checks import (
    as_real,
    check_choice,
    check_count,
    check_finite,
    check_positive,
    image_shape,
)
from invprob.support.constants import Constant
from invprob.support.errors import InputError
from invprob.support.per_item import non_negative
from invprob.support.precision import without_autocast
from invprob.support.tensors import Array, Map, Scalar

_RAMP_STEPS = 4


class Radon(StoredOperator):
    """The line integrals that a CT scanner measures. y is (B, C, angles, detectors).

    Lengths are in pixels of the image, and the axis of rotation passes through its centre. With x
    to the right and y upwards, the cell k of the view at angle θ integrates along the line::

        x cos θ + y sin θ = (k − centre) · detector_spacing

    With both distances, the rays are a fan from a source at source_distance·(sin θ, −cos θ) onto a
    flat detector. Each cell holds the mean over its width, by the distance-driven model. `adjoint`
    is the exact transpose, and systems in AAᵀ are preconditioned with the ramp filter.

    Args:
        shape: The (H, W) of x.
        angles: The angle of each view in degrees, in any order; or (B, views), for a row of them
            for each item. A tensor of angles that requires a gradient gets one.
        detectors: The number of cells in the detector. By default they cover the image's corners.
        detector_spacing: The width of a cell.
        centre: The cell, counted from 0 and not always whole, on which the axis of rotation falls.
            The default is the middle, (detectors − 1) / 2.
        source_distance: From the source to the axis of rotation.
        detector_distance: From the axis of rotation to the detector.

    Example:
        >>> import invprob as ip, torch
        >>> A = ip.Radon((4, 4), angles=[0, 90], detectors=4)
        >>> A(torch.ones(1, 1, 4, 4).tril())[0, 0].round().tolist()
        [[4.0, 3.0, 2.0, 1.0], [4.0, 3.0, 2.0, 1.0]]

    References:
        De Man and Basu, "Distance-Driven Projection and Backprojection in Three Dimensions",
        Physics in Medicine and Biology 49, 2004.
    """

    angles: Tensor
    _takes_complex = True

    def __init__(
        self,
        shape: Sequence[int],
        angles: Array,
        detectors: int | None = None,
        detector_spacing: float = 1.0,
        centre: float | None = None,
        source_distance: float | None = None,
        detector_distance: float | None = None,
    ) -> None:
        spacing = check_positive(detector_spacing, "detector_spacing")
        self.geometry = _geometry(
            image_shape(shape), detectors, spacing, centre, source_distance, detector_distance
        )
        degrees = as_real(angles, "angles")
        if degrees.ndim not in (1, 2) or not degrees.numel():
            found = f"of shape {tuple(degrees.shape)}" if degrees.ndim else "one number"
            raise InputError(f"angles must list each view's angle in degrees, not be {found}")
        self._others = shape, detectors, spacing, centre, source_distance, detector_distance
        super().__init__("angles", learned_or(angles, degrees))

    def _implement(self, definition: Tensor) -> LinearOperator:
        check_finite(definition, "angles")
        rows = [_Projector(row.deg2rad(), self.geometry) for row in torch.atleast_2d(definition)]
        return rows[0] if len(rows) == 1 else _OneForEachItem(rows)

    def example_batch(self) -> Tensor:
        return super().example_batch().new_empty(len(torch.atleast_2d(self.angles)), 1, 0)

    def for_items(self, items: Tensor) -> LinearOperator:
        if self.angles.ndim == 1 or len(self.angles) == 1:
            return self
        shape, *others = self._others
        return Radon(shape, self.angles[items.to(self.angles.device)].squeeze(0), *others)  # type: ignore[arg-type]

    @without_autocast
    def fbp(self, y: Tensor, window: str = "ramp") -> Tensor:
        """Reconstruct by filtered back-projection, which inverts A if the views are many.

        Unevenly spaced views, and lines that are measured twice, are weighted to count once.

        Args:
            y: Sinograms, (B, C, angles, detectors).
            window: "ramp" is the sharpest. "shepp-logan", "cosine" and "hann" pass ever less noise.

        Returns:
            Images (B, C, H, W), in the units of y for each pixel of length.
        """
        self._check_batch(y, "y", self.out_shape)
        check_choice(window, "window", tuple(filters.WINDOWS))
        projector = self.implementation()
        assert isinstance(projector, _Projector | _OneForEachItem)
        return projector.fbp(y, window)


def _geometry(
    shape: tuple[int, int],
    cells: int | None,
    spacing: float,
    centre: float | None,
    source: float | None,
    detector: float | None,
) -> Geometry:
    if source is not None and detector is not None:
        source = check_positive(source, "source_distance")
        spacing *= source / (source + float(non_negative(detector, "detector_distance")))
    elif source is not None or detector is not None:
        raise InputError("a fan needs both source_distance and detector_distance")
    bare = Geometry(shape, 1, spacing, 0.0, source or math.inf)
    if bare.source_distance <= bare.radius:
        raise InputError(
            f"source_distance {source:g} lies within the image, whose corners are "
            f"{bare.radius:.1f} from the axis; give it in pixels of the image"
        )
    cells = math.ceil(2 * bare.shadow) if cells is None else check_count(cells, "detectors")
    if centre is None:
        centre = (cells - 1) / 2
    elif not isinstance(centre, Real) or not -bare.shadow < float(centre) < cells + bare.shadow:
        raise InputError(
            f"centre must be the cell on which the axis falls, such as {(cells - 1) / 2:g} for the "
            f"middle, not {centre!r}"
        )
    return Geometry(shape, cells, spacing, float(centre), bare.source_distance)


class _Projector(LinearOperator):
    def __init__(self, radians: Tensor, geometry: Geometry) -> None:
        super().__init__(geometry.shape, (len(radians), geometry.cells))
        self._geometry, self._radians = geometry, Constant(radians)
        self._views = Constant(geometry.views(radians))
        self._fixed = Constant(radians.detach())
        self._length = fast_length(2 * geometry.cells)
        self._ramps: dict[str, Constant] = {}

    def forward(self, x: Tensor) -> Tensor:
        return projection.apply(x, self._views.like(x), self._geometry, is_forward=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return projection.apply(y, self._views.like(y), self._geometry, is_forward=False)

    @functools.cached_property
    def gram_spectrum(self) -> Constant:
        radians = self._fixed.value.cpu()
        return Constant(filters.gram_spectrum(radians, self._geometry, self._length))

    def preconditioner(self, eps: Scalar, like: Tensor, noise: Covariance) -> Map:
        loading = eps * noise.typical(like, ())
        return _along_detector(1 / (self.gram_spectrum.like(like) + loading), self._length)

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        ramp = self.preconditioner(eps, like, noise)
        return _RampFirst(self, gram_map(self, eps, noise), eps, noise, ramp)

    @functools.cached_property
    def _for_fbp(self) -> tuple[Constant, Geometry, Constant]:
        """The rays' weights, and a detector on which the filter's tails reach every pixel."""
        own = self._geometry
        ends = own.shadow - own.centre, own.shadow + own.centre + 1 - own.cells
        wide = own.padded(*(min(max(math.ceil(end), 0), 2 * own.cells) for end in ends))
        weights = filters.ray_weights(self._fixed.value.cpu(), own) / own.spacing
        return Constant(weights), wide, Constant(wide.views(self._radians.value))

    def fbp(self, y: Tensor, window: str) -> Tensor:
        weights, wide, views = self._for_fbp
        before, length = round(wide.centre - self._geometry.centre), fast_length(2 * wide.cells)
        if window not in self._ramps:
            self._ramps[window] = Constant(filters.ramp(length, window))
        padded = pad(y * weights.like(y), (before, wide.cells - y.shape[-1] - before))
        filtered = _along_detector(self._ramps[window].like(y), length)(padded)
        return projection.apply(filtered, views.like(y), wide, is_forward=False, for_fbp=True)


class _OneForEachItem(LinearOperator):
    def __init__(self, projectors: list[_Projector]) -> None:
        super().__init__(projectors[0].in_shape, projectors[0].out_shape)
        self._projectors = projectors

    def _each(self, calls: list[Map], batch: Tensor) -> Tensor:
        if len(batch) not in (1, len(calls)):
            raise InputError(
                f"there are angles for {len(calls)} items, and {len(batch)} were given"
            )
        items = batch.expand(len(calls), *batch.shape[1:]).split(1)
        return torch.cat([call(item) for call, item in zip(calls, items, strict=True)])

    def forward(self, x: Tensor) -> Tensor:
        return self._each([each.forward for each in self._projectors], x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._each([each.adjoint for each in self._projectors], y)

    def fbp(self, y: Tensor, window: str) -> Tensor:
        return self._each([functools.partial(p.fbp, window=window) for p in self._projectors], y)

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        spectra = torch.stack([each.gram_spectrum.like(like) for each in self._projectors])
        gain = 1 / (
            spectra.view(len(spectra), 1, -1, spectra.shape[-1]) + eps * noise.typical(like, ())
        )
        ramp = _along_detector(gain, fast_length(2 * self.out_shape[1]))
        return _RampFirst(self, gram_map(self, eps, noise), eps, noise, ramp)

    def example_batch(self) -> Tensor:
        return super().example_batch().new_empty(len(self._projectors), 1, 0)


class _RampFirst(Iterative):
    """The ramp speeds up the first steps several times, and so serves a fixed number of them.

    It slows the last ones: sinograms that no image gives have the one eigenvalue ε, which it would
    spread out. So a solve to a tolerance takes only its start from the ramp.
    """

    def solve(self, r: Tensor, start: Tensor | None = None) -> Tensor:
        if start is None and not self.may_be_singular:
            with torch.no_grad():
                known = self.noise.keep_known(r)
                start = iterate(self.gram, known, _RAMP_STEPS, None, self.preconditioner).x
        return Iterative.solve(dataclasses.replace(self, preconditioner=None), r, start)


def _along_detector(gain: Tensor, length: int) -> Map:
    apply = Fourier((length,)).filter(gain)
    return lambda y: torch.complex(apply(y.real), apply(y.imag)) if y.is_complex() else apply(y)
