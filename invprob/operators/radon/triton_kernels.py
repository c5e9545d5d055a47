# Triton compiles a kernel's annotations, so only the arguments that need one have one.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-calls, allow-untyped-decorators
"""`tensor.project` and its transpose in Triton. Both gather, so neither needs an atomic sum."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from invprob.operators.radon.geometry import Geometry

_RUN = 128


def slices_at_once(count: int) -> int:
    """The slices that share each weight."""
    return 1 if count < 3 else 4


def project(images: Tensor, views: Tensor, geometry: Geometry, for_fbp: bool) -> Tensor:
    """As `tensor.project`."""
    result = images.new_empty(len(images), len(views), geometry.cells)
    _launch(project_rays, images, views, result, geometry, geometry.pixels_per_cell, for_fbp)
    return result


def back_project(sinograms: Tensor, views: Tensor, geometry: Geometry, for_fbp: bool) -> Tensor:
    """As `tensor.back_project`."""
    result = sinograms.new_empty(len(sinograms), *geometry.shape)
    _launch(collect_pixels, sinograms, views, result, geometry, geometry.cells_per_pixel, for_fbp)
    return result


def _launch(kernel, source, views, result, geometry, taps, for_fbp):
    if result.numel() >= 2**31:
        raise torch.OutOfMemoryError("the result is too large for 32-bit offsets; use fewer slices")
    slices = slices_at_once(len(source))
    grid = (triton.cdiv(result[0].numel(), _RUN) * triton.cdiv(len(source), slices),)
    sizes = len(source), len(views), geometry.cells, *geometry.shape, taps
    arguments = source.contiguous(), views.contiguous(), result, *sizes
    kernel[grid](*arguments, FOR_FBP=for_fbp, SLICES=slices, RUN=_RUN)


@triton.jit
def _view(views, at):
    at = views + 5 * at
    return tl.load(at), tl.load(at + 1), tl.load(at + 2), tl.load(at + 3), tl.load(at + 4)


@triton.jit
def _box(a, b, c, d, e, x, y, FOR_FBP: tl.constexpr):
    scale = 1 / (d * x + (e * y + 1))
    u = (a * x + (b * y + c)) * scale
    across, down = tl.abs(a - d * u), tl.abs(b - e * u)
    larger = tl.maximum(across, down)
    area = scale if FOR_FBP else tl.sqrt(across * across + down * down)
    return u - 0.5 * larger * scale, u + 0.5 * larger * scale, area / larger


@triton.jit
def _overlap(low, high, cell):
    edge = cell.to(low.dtype)
    return tl.maximum(tl.minimum(high, edge + 1) - tl.maximum(low, edge), 0.0)


@triton.jit
def _places(size, SLICES: tl.constexpr, RUN: tl.constexpr):
    """This program's slices, (SLICES, 1), and its entries of each slice's result, (1, RUN)."""
    runs = tl.cdiv(size, RUN)
    slices = tl.program_id(0) // runs * SLICES + tl.arange(0, SLICES)
    return slices[:, None], (tl.program_id(0) % runs * RUN + tl.arange(0, RUN))[None, :]


_SIZES = ("count", "angles", "cells", "height", "width", "taps")


@triton.jit(do_not_specialize=_SIZES)
def project_rays(
    images,
    views,
    result,
    count,
    angles,
    cells,
    height,
    width,
    taps,
    FOR_FBP: tl.constexpr,
    SLICES: tl.constexpr,
    RUN: tl.constexpr,
):
    """Each ray steps along the rows or the columns, and weighs the `taps` nearest pixels."""
    slices, ray = _places(angles * cells, SLICES, RUN)
    exists, cell = (slices < count) & (ray < angles * cells), ray % cells
    a, b, c, d, e = _view(views, tl.minimum(ray // cells, angles - 1))
    u = cell.to(a.dtype) + 0.5
    across, down = a - d * u, b - e * u
    by_rows = tl.abs(across) >= tl.abs(down)
    steps, breadth = tl.where(by_rows, height, width), tl.where(by_rows, width, height)
    sideways, onwards = tl.where(by_rows, across, down), tl.where(by_rows, down, across)
    total = tl.zeros((SLICES, RUN), a.dtype)
    for step in range(tl.maximum(height, width)):
        along = step - 0.5 * (steps - 1).to(a.dtype)
        crossing = (u - c - onwards * along) / sideways + 0.5 * (breadth - 1).to(a.dtype)
        nearest = tl.ceil(crossing - 0.5 * taps).to(tl.int32)
        for tap in range(taps):
            place = nearest + tap
            beside = place.to(a.dtype) - 0.5 * (breadth - 1).to(a.dtype)
            inside = (place >= 0) & (place < breadth) & (step < steps)
            # Beyond the image lies the source, where the depth is zero.
            x = tl.where(inside, tl.where(by_rows, beside, along), 0.0)
            y = tl.where(inside, tl.where(by_rows, along, beside), 0.0)
            low, high, level = _box(a, b, c, d, e, x, y, FOR_FBP)
            pixel = tl.where(by_rows, step * width + place, place * width + step)
            values = tl.load(images + slices * (height * width) + pixel, exists & inside, 0.0)
            total += values * (level * _overlap(low, high, cell))
    tl.store(result + slices * (angles * cells) + ray, total, exists)


@triton.jit(do_not_specialize=_SIZES)
def collect_pixels(
    sinograms,
    views,
    result,
    count,
    angles,
    cells,
    height,
    width,
    taps,
    FOR_FBP: tl.constexpr,
    SLICES: tl.constexpr,
    RUN: tl.constexpr,
):
    slices, pixel = _places(height * width, SLICES, RUN)
    exists = (slices < count) & (pixel < height * width)
    total = tl.zeros((SLICES, RUN), result.dtype.element_ty)
    x = (pixel % width).to(total.dtype) - 0.5 * (width - 1)
    y = (pixel // width % height).to(total.dtype) - 0.5 * (height - 1)
    for view in range(angles):
        a, b, c, d, e = _view(views, view)
        low, high, level = _box(a, b, c, d, e, x, y, FOR_FBP)
        first = tl.maximum(low, 0.0).to(tl.int32)
        for tap in range(taps):
            cell = first + tap
            at = (slices * angles + view) * cells + cell
            values = tl.load(sinograms + at, exists & (cell < cells), 0.0)
            total += values * (level * _overlap(low, high, cell))
    tl.store(result + slices * (height * width) + pixel, total, exists)
