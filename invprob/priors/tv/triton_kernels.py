# Triton compiles a kernel's annotations, so only the arguments that need one have one.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-calls, allow-untyped-decorators
"""The steps of `tensor.ascend` in Triton: one launch for each, and one for the image.

A program takes some pixels of one item, with all their channels. A field is zero at its far edges,
so the pixel before the start of a row, which is the end of the last row, needs no special case.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

# Unless told otherwise, Triton compiles again for sizes that 16 divides, and for those that are 1.
_SIZES = ("size", "pixels", "height", "width")


def ascend(
    z: Tensor, weight: Tensor, dual: Tensor, ahead: Tensor | None, momenta: list[float]
) -> tuple[Tensor, Tensor, Tensor]:
    """As `tensor.ascend`."""
    z, weight, dual = z.contiguous(), weight.contiguous(), dual.contiguous()
    ahead = dual if ahead is None else ahead.contiguous()
    pixels, lanes = math.prod(z.shape[2:]), triton.next_power_of_2(z.shape[1])
    run = max(256 // lanes, 32)
    grid = (len(z) * triton.cdiv(pixels, run),)
    sizes = (z.numel(), pixels, *z.shape[-2:])
    constants = {"AXES": len(dual), "CHANNELS": z.shape[1], "LANES": lanes, "RUN": run}
    for momentum in momenta:
        # Other programs still read the old fields, so the new ones cannot take their place.
        moved = torch.empty_like(dual), torch.empty_like(dual)
        tv_step[grid](z, weight, dual, ahead, *moved, momentum, *sizes, **constants)
        dual, ahead = moved
    image = torch.empty_like(z)
    tv_image[grid](z, dual, image, *sizes, **constants)
    return image, dual, ahead


@triton.jit
def _share(pixels, CHANNELS: tl.constexpr, LANES: tl.constexpr, RUN: tl.constexpr):
    """This program's item, its pixels, their offsets (LANES, RUN) in z, and which of them exist."""
    runs = tl.cdiv(pixels, RUN)
    item = tl.program_id(0) // runs
    pixel = tl.program_id(0) % runs * RUN + tl.arange(0, RUN)[None, :]
    channel = tl.arange(0, LANES)[:, None]
    at = (item * CHANNELS + channel) * pixels + pixel
    return item, pixel, at, (channel < CHANNELS) & (pixel < pixels)


@triton.jit
def _difference(part, stride, pixel, exists):
    return tl.load(part, exists, 0.0) - tl.load(part - stride, exists & (pixel >= stride), 0.0)


@triton.jit
def _primal(z, field, pixel, exists, size, height, width, AXES: tl.constexpr):
    """z + divergence(field), from pointers to the same pixels in z and the field's first part."""
    u = tl.load(z, exists, 0.0) + _difference(field + (AXES - 1) * size, 1, pixel, exists)
    u += _difference(field + (AXES - 2) * size, width, pixel, exists)
    if AXES == 3:
        u += _difference(field, height * width, pixel, exists)
    return u


@triton.jit(do_not_specialize=_SIZES)
def tv_step(
    z,
    weight,
    dual,
    ahead,
    new_dual,
    new_ahead,
    momentum: tl.float64,
    size,
    pixels,
    height,
    width,
    AXES: tl.constexpr,
    CHANNELS: tl.constexpr,
    LANES: tl.constexpr,
    RUN: tl.constexpr,
):
    item, pixel, at, exists = _share(pixels, CHANNELS, LANES, RUN)
    here = _primal(z + at, ahead + at, pixel, exists, size, height, width, AXES)
    strides = (height * width, width, 1)
    row, column = pixel // width % height, pixel % width
    has_next = (pixel + height * width < pixels, row < height - 1, column < width - 1)
    moved, squares = (), tl.zeros_like(here)
    for axis in tl.static_range(AXES):
        stride, inside = strides[axis + 3 - AXES], exists & has_next[axis + 3 - AXES]
        on = at + stride
        there = _primal(z + on, ahead + on, pixel + stride, inside, size, height, width, AXES)
        part = tl.load(ahead + axis * size + at, inside, 0.0)
        part = tl.where(inside, part + (there - here) / (4 * AXES), 0.0)
        moved, squares = moved + (part,), squares + part * part  # type: ignore[assignment]  # noqa: RUF005
    radius = tl.load(weight + item)
    length = tl.sqrt(tl.sum(squares, 0, keep_dims=True) + 1e-30)
    shrink = radius / tl.maximum(length, radius)
    rate = tl.full((), momentum, here.dtype)
    for axis in tl.static_range(AXES):
        projected, place = moved[axis] * shrink, axis * size + at
        before = tl.load(dual + place, exists, 0.0)
        tl.store(new_dual + place, projected, exists)
        tl.store(new_ahead + place, projected + rate * (projected - before), exists)


@triton.jit(do_not_specialize=_SIZES)
def tv_image(
    z,
    dual,
    image,
    size,
    pixels,
    height,
    width,
    AXES: tl.constexpr,
    CHANNELS: tl.constexpr,
    LANES: tl.constexpr,
    RUN: tl.constexpr,
):
    _, pixel, at, exists = _share(pixels, CHANNELS, LANES, RUN)
    u = _primal(z + at, dual + at, pixel, exists, size, height, width, AXES)
    tl.store(image + at, u, exists)
