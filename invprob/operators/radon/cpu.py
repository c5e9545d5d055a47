"""`tensor.project` and its transpose in Numba, with several slices in the lanes of each vector.

The weights of one row of pixels are computed once for all those slices. Views that look along the
rows take the transposed image, so that a row always runs across the detector.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.operators.radon.geometry import Geometry
from invprob.operators.radon.kernels import LANES, sweep_lanes, sweep_one
from invprob.support.threads import in_parallel

# A pass over all the lanes takes about as long as this many over one slice.
_FEWEST_FOR_LANES = 5
# Below this many pairs of a pixel and a view, starting threads costs more than they save.
_SMALLEST_THREADED = 2**20
_TRANSPOSED = [1, 0, 2, 4, 3]


def project(images: Tensor, views: Tensor, geometry: Geometry, for_fbp: bool) -> Tensor:
    result = images.new_empty(len(images), len(views), geometry.cells)
    for slices, lanes in _groups(len(images)):
        packed = _in_lanes(images[slices], lanes)
        for chosen, coefficients, is_transposed in _orientations(views):
            image = (packed.transpose(0, 1) if is_transposed else packed).contiguous()
            sinogram = images.new_zeros(len(chosen), _padded_cells(geometry), max(lanes, 2))
            _run(image, sinogram, coefficients, geometry, for_fbp, is_forward=True)
            if lanes == 1:
                sinogram[:, 1:, 0] += sinogram[:, :-1, 1]
            result[slices, chosen] = _from_lanes(sinogram[:, : geometry.cells], slices)
    return result


def back_project(sinograms: Tensor, views: Tensor, geometry: Geometry, for_fbp: bool) -> Tensor:
    result = sinograms.new_empty(len(sinograms), *geometry.shape)
    for slices, lanes in _groups(len(sinograms)):
        spare = _padded_cells(geometry) - geometry.cells
        packed = _in_lanes(pad(sinograms[slices], (0, spare)), lanes)
        image = sinograms.new_zeros(*geometry.shape, lanes)
        for chosen, coefficients, is_transposed in _orientations(views):
            image = image.transpose(0, 1).contiguous() if is_transposed else image
            _run(image, packed[chosen], coefficients, geometry, for_fbp, is_forward=False)
            image = image.transpose(0, 1) if is_transposed else image
        result[slices] = _from_lanes(image, slices)
    return result


def _groups(count: int) -> Iterator[tuple[slice, int]]:
    start = 0
    while start < count:
        lanes = LANES if count - start >= _FEWEST_FOR_LANES else 1
        yield slice(start, min(start + lanes, count)), lanes
        start += lanes


def _in_lanes(planes: Tensor, lanes: int) -> Tensor:
    packed = planes.new_zeros(*planes.shape[1:], lanes)
    packed[..., : len(planes)] = planes.permute(1, 2, 0)
    return packed


def _from_lanes(packed: Tensor, slices: slice) -> Tensor:
    return packed[..., : slices.stop - slices.start].permute(2, 0, 1)


def _padded_cells(geometry: Geometry) -> int:
    return geometry.cells + geometry.cells_per_pixel + 2


def _orientations(views: Tensor) -> Iterator[tuple[Tensor, Tensor, bool]]:
    """The views that take the image as it is, and then those that take its transpose."""
    a, b, c, d, e = views.T
    is_along_rows = (a - d * c).abs() < (b - e * c).abs()
    for is_transposed in (False, True):
        if len(chosen := (is_along_rows == is_transposed).nonzero()[:, 0]):
            yield chosen, views[chosen][:, _TRANSPOSED if is_transposed else ...], is_transposed


def _run(
    image: Tensor,
    sinogram: Tensor,
    views: Tensor,
    geometry: Geometry,
    for_fbp: bool,
    is_forward: bool,
) -> None:
    """Add to `sinogram` or to `image`. Each thread writes to views, or rows, of its own."""
    height, width, lanes = image.shape
    pixels, cells = image.flatten(1).numpy(), sinogram.flatten(1).numpy()
    coefficients, sweep = views.contiguous().numpy(), sweep_one if lanes == 1 else sweep_lanes
    y, x = ((np.arange(n) - (n - 1) / 2).astype(pixels.dtype) for n in (height, width))

    def work(part: slice) -> None:
        some, rows = (part, slice(None)) if is_forward else (slice(None), part)
        arrays = pixels[rows], cells[some], coefficients[some], x, y[rows]
        sweep(*arrays, geometry.cells, for_fbp, is_forward)

    threads = torch.get_num_threads() if height * width * len(views) >= _SMALLEST_THREADED else 1
    size = -(-(len(views) if is_forward else height) // threads)
    list(in_parallel(work, [slice(k * size, (k + 1) * size) for k in range(threads)], threads))
