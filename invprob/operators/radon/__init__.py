"""The Radon transform of tomography, for parallel rays, a fan and a cone."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.operators.base import LinearOperator
from invprob.operators.cg import iterate
from invprob.operators.covariance import Covariance
from invprob.operators.gram import GramSolver, Iterative, gram_map
from invprob.operators.radon import filters, projection
from invprob.operators.radon.geometry import Cone, Geometry
from invprob.operators.stored import StoredOperator, learned_or
from invprob.operators.transforms import Fourier, fast_length
from invprob.operators.warp import Interpolation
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

    For a volume they are a cone on a circular orbit, and y is (B, C, angles, rows, columns). Rows
    run with D, the plane of the orbit is the fan, and `fbp` is Feldkamp's formula.

    Args:
        shape: The (H, W) of x, or its (D, H, W).
        angles: The angle of each view in degrees, in any order; or (B, views), for a row of them
            for each item. A tensor of angles that requires a gradient gets one.
        detectors: The number of cells in the detector. By default they cover the image's corners.
            For a volume, (rows, columns).
        detector_spacing: The width of a cell, and its height.
        centre: The cell, counted from 0 and not always whole, on which the axis of rotation falls.
            The default is the middle, (detectors − 1) / 2. For a volume, (row, column), where the
            row is that in the plane of the orbit.
        source_distance: From the source to the axis of rotation.
        detector_distance: From the axis of rotation to the detector.
        tilt: For a volume: by how many degrees the axis leans on the detector, towards higher
            columns in higher rows.
        height: For a volume: how far along D its centre lies from the plane of the orbit.
        thickness: For a volume: that of a slice.

    Example:
        >>> import invprob as ip, torch
        >>> A = ip.Radon((4, 4), angles=[0, 90], detectors=4)
        >>> A(torch.ones(1, 1, 4, 4).tril())[0, 0].round().tolist()
        [[4.0, 3.0, 2.0, 1.0], [4.0, 3.0, 2.0, 1.0]]

    References:
        De Man and Basu, "Distance-Driven Projection and Backprojection in Three Dimensions",
        Physics in Medicine and Biology 49, 2004.

        Feldkamp, Davis and Kress, "Practical Cone-Beam Algorithm", Journal of the Optical Society
        of America A 1, 1984.
    """

    angles: Tensor
    _takes_complex = True

    def __init__(
        self,
        shape: Sequence[int],
        angles: Array,
        detectors: int | Sequence[int] | None = None,
        detector_spacing: float = 1.0,
        centre: float | Sequence[float] | None = None,
        source_distance: float | None = None,
        detector_distance: float | None = None,
        *,
        tilt: float = 0.0,
        height: float = 0.0,
        thickness: float = 1.0,
    ) -> None:
        spacing = check_positive(detector_spacing, "detector_spacing")
        self._others: Any = shape, detectors, spacing, centre, source_distance, detector_distance
        self._of_cone: Any = {"tilt": tilt, "height": height, "thickness": thickness}
        if not all(isinstance(v, Real) and math.isfinite(v) for v in (tilt, height)):
            raise InputError(f"tilt and height must be numbers, not {tilt!r} and {height!r}")
        if np.size(shape) == 3:
            self.geometry = _cone(*self._others, height, check_positive(thickness, "thickness"))
        elif (tilt, height, thickness) != (0, 0, 1):
            raise InputError("tilt, height and thickness are for a volume, of shape (D, H, W)")
        else:
            self.geometry = _geometry(image_shape(shape), *self._others[1:])
        degrees = as_real(angles, "angles")
        if degrees.ndim not in (1, 2) or not degrees.numel():
            found = f"of shape {tuple(degrees.shape)}" if degrees.ndim else "one number"
            raise InputError(f"angles must list each view's angle in degrees, not be {found}")
        super().__init__("angles", learned_or(angles, degrees))

    def _implement(self, definition: Tensor) -> LinearOperator:
        check_finite(definition, "angles")
        kind = (
            functools.partial(_Cone, tilt=self._of_cone["tilt"])
            if self.geometry.cone
            else _Projector
        )
        rows = [kind(row.deg2rad(), self.geometry) for row in torch.atleast_2d(definition)]
        return rows[0] if len(rows) == 1 else _OneForEachItem(rows)

    def example_batch(self) -> Tensor:
        return super().example_batch().new_empty(len(torch.atleast_2d(self.angles)), 1, 0)

    def for_items(self, items: Tensor) -> LinearOperator:
        if self.angles.ndim == 1 or len(self.angles) == 1:
            return self
        shape, *others = self._others
        return Radon(
            shape, self.angles[items.to(self.angles.device)].squeeze(0), *others, **self._of_cone
        )

    @without_autocast
    def fbp(self, y: Tensor, window: str = "ramp") -> Tensor:
        """Reconstruct by filtered back-projection, which inverts A if the views are many.

        Unevenly spaced views, and lines that are measured twice, are weighted to count once.

        Args:
            y: Scans, as A gives them.
            window: "ramp" is the sharpest. "shepp-logan", "cosine" and "hann" pass ever less noise.

        Returns:
            Images or volumes, in the units of y for each pixel of length.
        """
        self._check_batch(y, "y", self.out_shape)
        check_choice(window, "window", tuple(filters.WINDOWS))
        projector = self.implementation()
        assert isinstance(projector, _Projector | _OneForEachItem)
        return projector.fbp(y, window)


def _geometry(
    shape: tuple[int, int],
    cells: Any,
    spacing: float,
    centre: Any,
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


def _cone(
    shape: Sequence[int],
    cells: Any,
    spacing: float,
    centre: Any,
    source: float | None,
    detector: float | None,
    height: float,
    thickness: float,
) -> Geometry:
    for name, pair in (("detectors", cells), ("centre", centre)):
        if pair is not None and np.shape(pair) != (2,):
            raise InputError(f"for a volume, {name} must be a pair, rows first, not {pair!r}")
    (rows, columns), (row, column) = (
        (None, None) if pair is None else pair for pair in (cells, centre)
    )
    fan = _geometry(image_shape(shape[1:]), columns, spacing, column, source, detector)
    depth = check_count(shape[0], "each side of shape")
    reach = (abs(height) + depth * thickness / 2) / (1 - fan.radius / fan.source_distance)
    rows = math.ceil(2 * reach / fan.spacing) if rows is None else check_count(rows, "detectors")
    row = (rows - 1) / 2 if row is None else float(row)
    cone = Cone(depth, height / thickness - depth / 2, rows, fan.spacing / thickness, row)
    return dataclasses.replace(fan, cone=cone)


class _Projector(LinearOperator):
    def __init__(self, radians: Tensor, geometry: Geometry) -> None:
        depth, rows = ((cone.depth,), (cone.rows,)) if (cone := geometry.cone) else ((), ())
        super().__init__((*depth, *geometry.shape), (len(radians), *rows, geometry.cells))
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
        spectrum, cone = (
            filters.gram_spectrum(radians, self._geometry, self._length),
            self._geometry.cone,
        )
        return Constant(spectrum[:, None] / cone.spacing if cone else spectrum)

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
        weights = weights[:, None] if own.cone else weights
        return Constant(weights), wide, Constant(wide.views(self._radians.value))

    def fbp(self, y: Tensor, window: str) -> Tensor:
        weights, wide, views = self._for_fbp
        before, length = round(wide.centre - self._geometry.centre), fast_length(2 * wide.cells)
        if window not in self._ramps:
            self._ramps[window] = Constant(filters.ramp(length, window))
        padded = pad(y * weights.like(y), (before, wide.cells - y.shape[-1] - before))
        filtered = _along_detector(self._ramps[window].like(y), length)(padded)
        return projection.apply(filtered, views.like(y), wide, is_forward=False, for_fbp=True)


class _Cone(_Projector):
    """A tilted detector reads an upright one, which is large enough to hold it."""

    def __init__(self, radians: Tensor, geometry: Geometry, tilt: float) -> None:
        cone, sin, cos = geometry.cone, math.sin(math.radians(tilt)), math.cos(math.radians(tilt))
        assert cone is not None
        own, centre = (
            (cone.rows, geometry.cells),
            torch.tensor([cone.centre, geometry.centre]).double(),
        )
        self._turns: list[Interpolation] = []
        upright = geometry
        if tilt:
            more = math.ceil(abs(sin) * max(own)) + 2
            cone = dataclasses.replace(cone, rows=cone.rows + 2 * more, centre=cone.centre + more)
            upright = dataclasses.replace(geometry.padded(more, more), cone=cone)
        super().__init__(radians, geometry)
        self._upright, self._obliquity = upright, Constant(upright.obliquity())
        self._views = Constant(upright.views(radians))
        if tilt:
            turn = centre.new_tensor([[cos, -sin], [sin, cos]])
            pixels = torch.cartesian_prod(*map(torch.arange, own))[None] - centre
            self._turns = [
                Interpolation(pixels @ turn + centre + more, (cone.rows, upright.cells), own),
                Interpolation(pixels @ turn.T + centre, own, own),
            ]

    def _turned(self, y: Tensor, which: int, is_forward: bool = True) -> Tensor:
        if not self._turns:
            return y
        turn = self._turns[which]
        turned = (turn.forward if is_forward else turn.adjoint)(y.flatten(1, 2))
        return turned.view(*y.shape[:3], *turned.shape[2:])

    def forward(self, x: Tensor) -> Tensor:
        y = projection.apply(x, self._views.like(x), self._upright, is_forward=True)
        return self._turned(y * self._obliquity.like(y), 0)

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._turned(y, 0, is_forward=False) * self._obliquity.like(y)
        return projection.apply(y, self._views.like(y), self._upright, is_forward=False)

    def fbp(self, y: Tensor, window: str) -> Tensor:
        return super().fbp(
            self._turned(y, 1) / Constant(self._geometry.obliquity()).like(y), window
        )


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
        gain = 1 / (spectra[:, None] + eps * noise.typical(like, ()))
        ramp = _along_detector(gain, fast_length(2 * self.out_shape[-1]))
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
