"""Projection with tensor operations, for any device and for gradients of the angles.

A pixel's footprint on the detector is a box around its position u, as wide as the larger of |∂u/∂x|
and |∂u/∂y|, so that neighbouring boxes abut. Its area is |∇u|. A cell's weight is the part of that
area above it. This is the distance-driven model of De Man and Basu (2004).
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from invprob.operators.radon.geometry import Geometry

_VALUES_AT_ONCE = 2**23


def project(images: Tensor, views: Tensor, geometry: Geometry, for_fbp: bool) -> Tensor:
    """(N, H, W) -> (N, views, cells)."""
    pixels, parts = images.flatten(1)[:, None], []
    for some in views.split(_views_at_once(len(images), geometry)):
        part = images.new_zeros(len(images), len(some), geometry.cells)
        for cell, weight in _weights(some, geometry, for_fbp):
            part = part.scatter_add(2, cell.expand(len(images), -1, -1), pixels * weight)
        parts.append(part)
    return torch.cat(parts, 1)


def back_project(sinograms: Tensor, views: Tensor, geometry: Geometry, for_fbp: bool) -> Tensor:
    """The transpose of `project`.

    `for_fbp` makes each footprint's area the fan-beam formula's inverse square of the depth.
    """
    count, images = _views_at_once(len(sinograms), geometry), sinograms.new_zeros(())
    for some, part in zip(views.split(count), sinograms.split(count, 1), strict=True):
        for cell, weight in _weights(some, geometry, for_fbp):
            images = images + (part.gather(2, cell.expand(len(part), -1, -1)) * weight).sum(1)
    return images.view(len(sinograms), *geometry.shape)


def project_cone(volumes: Tensor, views: Tensor, geometry: Geometry, for_fbp: bool) -> Tensor:
    """(N, D, H, W) -> (N, views, rows, cells), by running sums as in `cone_cpu`."""
    cone = geometry.cone
    assert cone is not None
    columns, parts = volumes.flatten(2).mT[:, None], []
    for some in views.split(_views_at_once(2 * len(volumes) * (cone.rows + cone.depth), geometry)):
        m = _magnifications(some, geometry)
        edges = (torch.arange(cone.rows + 1).to(m) - cone.centre - 0.5) / m - cone.bottom
        lines = _between(columns, edges) * (1 if for_fbp else m)
        part = volumes.new_zeros(len(volumes), len(some), geometry.cells, cone.rows)
        for cell, weight in _weights(some, geometry, for_fbp):
            part = part.scatter_add(2, cell[..., None].expand_as(lines), lines * weight[..., None])
        parts.append(part.mT)
    return torch.cat(parts, 1)


def back_project_cone(scans: Tensor, views: Tensor, geometry: Geometry, for_fbp: bool) -> Tensor:
    """The transpose of `project_cone`."""
    cone = geometry.cone
    assert cone is not None
    count = _views_at_once(2 * len(scans) * (cone.rows + cone.depth), geometry)
    volumes = scans.new_zeros(())
    for some, part in zip(views.split(count), scans.mT.split(count, 1), strict=True):
        m, lines = _magnifications(some, geometry), scans.new_zeros(())
        for cell, weight in _weights(some, geometry, for_fbp):
            lines = lines + part.take_along_dim(cell[None, ..., None], 2) * weight[..., None]
        edges = cone.centre + 0.5 + m * (cone.bottom + torch.arange(cone.depth + 1).to(m))
        volumes = volumes + (_between(lines, edges) / (m if for_fbp else 1)).sum(1)
    return volumes.mT.reshape(len(scans), cone.depth, *geometry.shape)


def _between(lines: Tensor, edges: Tensor) -> Tensor:
    """The integral of each line (N, views, pixels, K) between each two of its `edges`."""
    below = (
        (edges := edges.clamp(0, lines.shape[3])[None])
        .detach()
        .long()
        .clamp_max(lines.shape[3] - 1)
    )
    sums, last = (each.take_along_dim(below, 3) for each in (lines.cumsum(3), lines))
    return (sums + (edges - below - 1) * last).diff()


def _magnifications(views: Tensor, geometry: Geometry) -> Tensor:
    """(views, pixels, 1): the rows that a voxel of each column spans."""
    assert geometry.cone is not None
    y, x = (torch.arange(side).to(views) - (side - 1) / 2 for side in geometry.shape)
    depths = views[:, 3, None, None] * x + views[:, 4, None, None] * y[:, None] + 1
    return 1 / (geometry.cone.spacing * depths.flatten(1)[..., None])


def _views_at_once(slices: int, geometry: Geometry) -> int:
    # The weights' temporaries take about as much room as eight slices.
    return max(1, _VALUES_AT_ONCE // ((slices + 8) * geometry.shape[0] * geometry.shape[1]))


def _weights(views: Tensor, geometry: Geometry, for_fbp: bool) -> Iterator[tuple[Tensor, Tensor]]:
    """The first cell under each footprint with its weight, then the second, …: (views, pixels)."""
    y, x = (
        torch.arange(side, dtype=views.dtype, device=views.device) - (side - 1) / 2
        for side in geometry.shape
    )
    a, b, c, d, e = views[:, :, None, None].unbind(1)
    scale = 1 / (d * x + (e * y[:, None] + 1))
    u = (a * x + (b * y[:, None] + c)) * scale
    across, down = (a - d * u).abs() * scale, (b - e * u).abs() * scale
    width = torch.maximum(across, down)
    height = ((scale.square() if for_fbp else torch.hypot(across, down)) / width).flatten(1)
    low, high = ((u + side * width).clamp(0, geometry.cells).flatten(1) for side in (-0.5, 0.5))
    first = low.detach().floor()
    for tap in range(geometry.cells_per_pixel):
        cell = first + tap
        overlap = (torch.minimum(high, cell + 1) - torch.maximum(low, cell)).clamp_min(0)
        yield cell.long().clamp_max(geometry.cells - 1), overlap * height
