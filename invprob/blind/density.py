"""A first guess at a winding path: how long the camera spent in each pose of a lattice.

As for one kernel, a cartoon of the scene alternates with non-negative least squares, from coarse to
fine (Gupta et al., 2010). The lattice has three axes: down, across and roll.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor
from torch.fft import irfft2, rfft2

from invprob.blind import shapes
from invprob.blind.cartoon import Canvas, Continuation, gradient, squared_length
from invprob.blind.patches import lag_lengths, transfer
from invprob.blind.photograph import Photograph
from invprob.operators.transforms import fast_length, power
from invprob.support.tensors import Map

Planes = NDArray[np.float32]

# These were chosen on simulated shakes of the training pictures. Sides are those of the reduced
# picture: where the search starts, up to where it is coarse, and from where it may end.
_FIRST_SIDE, _COARSE_SIDE, _LAST_SIDE = 60, 150, 190
# It ends at this reduction, or once the kernels reach this far. Finer cartoons add only their bias.
_LAST_REDUCTION, _LAST_REACH = 2.0, 9
_OVERLAP, _AREA = 1.6, 400**2
_CONTINUATION = Continuation(first=100, last=1, steps=6, softness=0.3, crispness=0.3)
# The L0 weight in the first round and the last, and the least squared slope that is an edge.
_EDGE_WEIGHTS, _WEAKEST_EDGE = (1.2, 0.48), 0.6
# The residual's spectrum is smoothed by a window of this deviation on its autocorrelation.
_LAGS = 6.0
_STEPS, _OVERSHOOT, _MAX_MASS = 15, 1.4, 1.1


@dataclass(frozen=True)
class _Settings:
    """The rounds at one scale, and weights like those of `cartoon.refined`."""

    rounds: int
    doubt: float
    ridge: float
    sparsity: float
    floor: float
    island: float


_COARSE = _Settings(6, 0.1, 0.06, 0.009, 0.1, 0.15)
_MIDDLE = _Settings(4, 0.07, 0.03, 0.0075, 0.05, 0.03)


class Projection:
    """From weights of P poses to kernels (N, 1, h, w), given where each is drawn: (N, P, 2)."""

    def __init__(self, points: Tensor, largest: tuple[int, ...]) -> None:
        self.radii = [min(int(points[..., k].abs().max()) + 1, largest[k]) for k in (0, 1)]
        self.shape = 2 * self.radii[0] + 1, 2 * self.radii[1] + 1
        self._rows, self._columns = (
            shapes.tents(points[..., k].clamp(-r, r), r) for k, r in enumerate(self.radii)
        )

    def kernels(self, weights: Tensor) -> Tensor:
        return (self._rows * weights).bmm(self._columns.mT)[:, None]

    def adjoint(self, kernels: Tensor) -> Tensor:
        return (kernels[:, 0].bmm(self._columns) * self._rows).sum((0, 1))


def winding_poses(photo: Photograph, is_linear: bool, motions: Map, count: int) -> Tensor:
    """`count` poses that are drawn from the density, in no order. It works on the host."""
    tent = np.array([0.25, 1, 0.25], np.float32) / 1.5
    density, limit = np.einsum("i,j,k", tent, tent, tent), 3.0
    reduction = max(min(photo.side / _FIRST_SIDE, min(photo.shape) / 32), 1)
    reduction = math.sqrt(2) ** round(2 * math.log2(reduction))
    while True:
        corners = torch.cartesian_prod(torch.tensor([-0.45, 0.45]), torch.tensor([-0.65, 0.65]))
        reach = float((_sampled(density, count) @ motions(corners)).abs().max()) + 1
        side = int(min(28 + 4 * math.ceil(reach), min(photo.shape) / reduction / 1.6))
        area = min(_AREA, 0.6 * (_OVERLAP * photo.side / reduction) ** 2)
        patches, places = (
            a.cpu() for a in photo.squares(reduction, side, math.ceil(area / side**2))
        )
        moves = motions(places)[:, :3]
        settings = _COARSE if photo.side / reduction < _COARSE_SIDE else _MIDDLE
        density = _refined(
            partial(Canvas, patches, is_linear), moves, density, settings, min(limit, side / 2.5)
        )
        is_detailed = reach >= _LAST_REACH and photo.side / reduction >= _LAST_SIDE
        if is_detailed or reduction < 1.01 * _LAST_REDUCTION:
            return reduction * _sampled(density, count)
        density, reduction, limit = _zoomed(density), reduction / math.sqrt(2), 1.5 * limit


def _sampled(density: Planes, count: int) -> Tensor:
    points, weights = (torch.from_numpy(a) for a in (np.argwhere(density), density[density != 0]))
    chosen = torch.searchsorted(
        weights.cumsum(0), (torch.arange(count) + 0.5) / count * weights.sum()
    )
    poses = points[chosen].float()
    return torch.nn.functional.pad(poses - poses.mean(0), (0, 1))


def _refined(
    canvas_for: Callable[[int], Canvas],
    moves: Tensor,
    density: Planes,
    settings: _Settings,
    limit: float,
) -> Planes:
    """No new pose may move any patch further than `limit`."""
    canvas = canvas_for(math.ceil(min(limit, max(density.shape) / 2)) + 4)
    largest = tuple(side // 2 - 1 for side in canvas.grid)
    for l0_weight in (
        np.geomspace(*_EDGE_WEIGHTS, settings.rounds) + 2 * float(canvas.noise)
    ).tolist():
        density = np.pad(density, 1)
        nearby = ndimage.uniform_filter(density, 3).clip(0)
        indices = torch.from_numpy(np.argwhere(ndimage.maximum_filter(density > 0, 3)))
        weights = torch.from_numpy(density)[indices.unbind(1)]
        points = (indices - weights @ indices.float()) @ moves
        is_free = (points.abs().amax((0, 2)) < limit) | (weights > 0)
        where, weights = tuple(indices[is_free].numpy().T), weights[is_free]
        projection = Projection(points[:, is_free], largest)
        kernels = projection.kernels(weights)
        blur = transfer(kernels, canvas.grid)
        cartoon, blurred = canvas.drawn(canvas.planes, blur, l0_weight, _CONTINUATION)
        canvas.planes[:, :1] = blurred
        curvature, descent = _normal_equations(canvas, cartoon, blurred, blur, l0_weight, settings)
        ridge = settings.ridge * curvature[..., :1, :1]
        curvature[..., :1, :1] += ridge
        curved = _convolution(curvature, projection)
        slope = projection.adjoint(_around_origin(descent, projection.radii) - ridge * kernels)
        # A weight costs more where its neighbours are small, which favours a connected path.
        support = torch.from_numpy(nearby[where] / _typical(nearby)) + 0.1
        slope -= settings.sparsity * shapes.typical_weight(kernels.flatten(0, 2))[0] / support
        fitted = _non_negative_least_squares(curved, slope + curved(weights), weights)
        if not fitted.sum() > 0:
            break
        density[where] = weights.lerp(fitted / fitted.sum(), _OVERSHOOT).clamp_min(0).numpy()
        density = _pruned(density, settings.floor, settings.island)
    return density


def _normal_equations(
    canvas: Canvas,
    cartoon: Tensor,
    blurred: Tensor,
    blur: Tensor,
    l0_weight: float,
    settings: _Settings,
) -> tuple[Tensor, Tensor]:
    """Each patch's Hessian, as an autocorrelation, and its negative gradient.

    The residual is the scene's texture, which is far from white. Unless frequencies are weighted
    by its spectrum (generalised least squares), the kernels come to copy that texture.
    """
    slopes, known, image = gradient(cartoon), canvas.planes[:, 1:2], partial(irfft2, s=canvas.grid)
    edges = rfft2(slopes.mul_(squared_length(slopes).gt_(_WEAKEST_EDGE)))
    residual = rfft2((gradient(blurred) - image(edges * blur)).mul_(known))
    energy = power(edges).sum(1, keepdim=True)
    share = energy.mean((2, 3), keepdim=True).sqrt() + 1e-12
    variance = l0_weight * canvas.laplacian / (power(blur) + 0.01 * l0_weight * canvas.laplacian)
    doubt = settings.doubt * known.sum((2, 3), keepdim=True) * share / share.mean() * variance
    window = (-(lag_lengths(canvas.grid, blur.device) / _LAGS).square() / 2).clamp_min(-30).exp()
    lags = image(power(residual).sum(1, keepdim=True)) * window
    spectrum = rfft2(lags).real.clamp_min(0)
    weight = 1 / (spectrum + 0.1 * spectrum.mean() + 1e-12)
    curvature = image(weight * (energy + doubt))
    descent = image(weight * ((edges.conj() * residual).sum(1, keepdim=True) - doubt * blur))
    scale = curvature[..., 0, 0].sum() + 1e-30
    return curvature / scale, descent / scale


def _around_origin(periodic: Tensor, radii: list[int]) -> Tensor:
    for dim, radius in enumerate(radii, 2):
        periodic = periodic.index_select(
            dim, torch.arange(-radius, radius + 1) % periodic.shape[dim]
        )
    return periodic


def _convolution(curvature: Tensor, projection: Projection) -> Map:
    """The Hessian in the weights of the poses."""
    (height, width), spans = projection.shape, [2 * radius for radius in projection.radii]
    grid = fast_length(2 * height - 1), fast_length(2 * width - 1)
    spectrum = transfer(_around_origin(curvature, spans), grid)

    def apply(weights: Tensor) -> Tensor:
        curved = irfft2(rfft2(projection.kernels(weights), grid) * spectrum, grid)
        return projection.adjoint(curved[..., :height, :width])

    return apply


def _non_negative_least_squares(hessian: Map, target: Tensor, start: Tensor) -> Tensor:
    """FISTA on ½·wᵀHw − targetᵀw."""
    probe = torch.ones_like(start)
    for _ in range(3):
        probe = hessian(probe / (probe.norm() + 1e-30))
    step, fitted, ahead = 1 / (1.05 * float(probe.norm()) + 1e-30), start, start
    for count in range(_STEPS):
        moved = (ahead + step * (target - hessian(ahead))).clamp_min_(0)
        if (excess := float(moved.sum()) - _MAX_MASS) > 0:
            moved = (moved - excess / moved.count_nonzero()).clamp_min_(0)
        ahead, fitted = moved + count / (count + 3) * (moved - fitted), moved
    return fitted


def _typical(density: Planes) -> float:
    return float(shapes.typical_weight(torch.from_numpy(density[density > 0])[None]))


def _pruned(density: Planes, floor: float, island: float) -> Planes:
    """As `shapes.pruned`."""
    density = density * (density >= floor * _typical(density))
    labels, _ = ndimage.label(ndimage.maximum_filter(density > 0, 2), np.ones((3, 3, 3)))
    masses = np.bincount(labels.ravel(), density.ravel())
    density = density * (masses[labels] >= min(island * masses.sum(), masses.max()))
    (box,) = ndimage.find_objects((density > 0).view(np.uint8))
    return np.ascontiguousarray(density[box] / density.sum(), np.float32)


def _zoomed(density: Planes) -> Planes:
    """By √2, with linear interpolation."""
    for axis, side in enumerate(density.shape):
        radius = math.ceil(side / math.sqrt(2))
        new, old = np.arange(-radius, radius + 1) / math.sqrt(2), np.arange(side) - (side - 1) / 2
        shares = (1 - np.abs(new[:, None] - old)).clip(0)
        density = np.moveaxis(np.tensordot(shares, density, (1, axis)), 0, axis)
    return _pruned(density, 0.05, 0)
