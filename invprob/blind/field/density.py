"""A first guess at a winding path: how long the camera spent in each pose of a lattice.

As for one kernel, a cartoon of the scene alternates with non-negative least squares, from coarse to
fine (Gupta et al., 2010). The lattice has three axes: down, across and roll.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2

from invprob.blind import shapes
from invprob.blind.canvas import Canvas, gradient, squared_length, transfer
from invprob.blind.cartoon import Continuation, draw
from invprob.blind.field.pieces import Grey, Pieces, cut_pieces
from invprob.blind.field.poses import USUAL_PERSPECTIVE, CameraPath, Projection, motions
from invprob.blind.kernels import Planes
from invprob.operators.transforms import fast_length, power
from invprob.support.tensors import Map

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
    """As in `alternation.Schedule`."""

    rounds: int
    doubt: float
    ridge: float
    sparsity: float
    floor: float
    island: float


_COARSE = _Settings(6, 0.1, 0.06, 0.009, 0.1, 0.15)
_MIDDLE = _Settings(4, 0.07, 0.03, 0.0075, 0.05, 0.03)


def winding_path(grey: Grey, count: int) -> CameraPath:
    """`count` poses that are drawn from the density, in no order."""
    photo, tent = grey.photo, np.array([0.25, 1, 0.25], np.float32) / 1.5
    density, limit = np.einsum("i,j,k", tent, tent, tent), 3.0
    reduction = max(min(photo.side / _FIRST_SIDE, min(photo.shape) / 32), 1)
    reduction = math.sqrt(2) ** round(2 * math.log2(reduction))
    while True:
        reach = CameraPath(_sampled(density, count)).reach + 1
        side = int(min(28 + 4 * math.ceil(reach), min(photo.shape) / reduction / 1.6))
        pieces = cut_pieces(grey, reduction, side, _OVERLAP, _AREA)
        settings = _COARSE if photo.side / reduction < _COARSE_SIDE else _MIDDLE
        density = _refined(pieces, density, settings, min(limit, side / 2.5))
        is_detailed = reach >= _LAST_REACH and photo.side / reduction >= _LAST_SIDE
        if is_detailed or reduction < 1.01 * _LAST_REDUCTION:
            return CameraPath(reduction * _sampled(density, count))
        density, reduction, limit = _zoomed(density), reduction / math.sqrt(2), 1.5 * limit


def path_of_kernel(blur: Tensor, count: int) -> CameraPath:
    """Poses with no roll that draw `blur` everywhere, in no order."""
    return CameraPath(_sampled(blur.float().numpy()[..., None], count), 0.0)


def _sampled(density: Planes, count: int) -> Tensor:
    points, weights = (torch.from_numpy(a) for a in (np.argwhere(density), density[density != 0]))
    chosen = torch.searchsorted(
        weights.cumsum(0), (torch.arange(count) + 0.5) / count * weights.sum()
    )
    # Poses that coincide would never part.
    jitter = torch.rand(count, 3, generator=torch.Generator().manual_seed(0)) / 2
    poses = points[chosen] + jitter
    return torch.nn.functional.pad(poses - poses.mean(0), (0, 1))


def _refined(pieces: Pieces, density: Planes, settings: _Settings, limit: float) -> Planes:
    """No new pose may move any piece further than `limit`."""
    moves, noise = motions(pieces.places, USUAL_PERSPECTIVE)[:, :3], pieces.view.noise
    canvas = Canvas(pieces.view, math.ceil(min(limit, max(density.shape) / 2)) + 4)
    blurred, largest = canvas.pixels, tuple(side // 2 - 1 for side in canvas.shape)
    continuation = replace(_CONTINUATION, crispness=_CONTINUATION.crispness * max(0, 1 - 2 * noise))
    for l0_weight in (np.geomspace(*_EDGE_WEIGHTS, settings.rounds) + 2 * noise).tolist():
        density = np.pad(density, 1)
        nearby = ndimage.uniform_filter(density, 3).clip(0)
        indices = torch.from_numpy(np.argwhere(ndimage.maximum_filter(density > 0, 3)))
        weights = torch.from_numpy(density)[indices.unbind(1)]
        points = (indices - weights @ indices.float()) @ moves
        is_free = (points.abs().amax((0, 2)) < limit) | (weights > 0)
        where, weights = tuple(indices[is_free].numpy().T), weights[is_free]
        projection = Projection(points[:, is_free], largest)
        kernels = projection.kernels(weights)
        blur = transfer(kernels, canvas.shape)
        cartoon, blurred = draw(canvas, blurred, blur, l0_weight, continuation)
        curvature, descent = _normal_equations(canvas, cartoon, blurred, blur, l0_weight, settings)
        ridge = settings.ridge * curvature[..., :1, :1]
        curvature[..., :1, :1] += ridge
        curved = _convolution(curvature, projection)
        slope = projection.adjoint(_around_origin(descent, projection.radii) - ridge * kernels)
        # A weight costs more where its neighbours are small, which favours a connected path.
        support = torch.from_numpy(nearby[where] / _typical(nearby)) + 0.1
        slope -= settings.sparsity * shapes.typical_weight(kernels) / support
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
    """Each piece's Hessian, as an autocorrelation, and its negative gradient.

    The residual is the scene's texture, which is far from white. Unless frequencies are weighted
    by its spectrum (generalised least squares), the kernels come to copy that texture.
    """
    slopes = gradient(cartoon)
    edges = rfft2(slopes.mul_(squared_length(slopes).gt_(_WEAKEST_EDGE)))
    residual = rfft2((gradient(blurred) - canvas.image(edges * blur)).mul_(canvas.known))
    energy = power(edges).sum(1, keepdim=True)
    share = energy.mean((2, 3), keepdim=True).sqrt() + 1e-12
    variance = l0_weight * canvas.laplacian / (power(blur) + 0.01 * l0_weight * canvas.laplacian)
    doubt = (
        settings.doubt * canvas.known.sum((2, 3), keepdim=True) * share / share.mean() * variance
    )
    down, across = ((-(fftfreq(n, _LAGS / n) ** 2) / 2).clamp_min(-30).exp() for n in canvas.shape)
    lags = canvas.image(power(residual).sum(1, keepdim=True)) * down.outer(across).float()
    spectrum = rfft2(lags).real.clamp_min(0)
    weight = 1 / (spectrum + 0.1 * spectrum.mean() + 1e-12)
    curvature = canvas.image(weight * (energy + doubt))
    descent = canvas.image(weight * ((edges.conj() * residual).sum(1, keepdim=True) - doubt * blur))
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
    return shapes.typical_weight(torch.from_numpy(density[density > 0]))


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
