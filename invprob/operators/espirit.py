"""Coil sensitivities from the fully sampled centre of k-space."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invprob.operators.coils import as_coils
from invprob.operators.jsense import smooth_maps
from invprob.operators.whitening import mixed, whitener
from invprob.support.checks import sides
from invprob.support.errors import InputError
from invprob.support.precision import without_autocast
from invprob.support.tensors import Array

# The paper's sides of the calibration region and of its patches. A smaller region has smaller ones.
_CALIBRATION, _PATCH, _LEAST_CALIBRATION = 24, 6, 6
# Singular values below this share of the largest are noise.
_THRESHOLD = 0.02
# A sensitivity's spectrum is about this many samples wide, and widens each patch by as much. That
# bounds the rank, where noise lifts every singular value above the threshold.
_SPECTRUM_WIDTH = 3
# The largest eigenvalue is 1 within the object. The maps are zero where it is below this.
_INSIDE = 0.9
_POWER_STEPS = 8
# An echo lies within this share of the side from the centre; else k-space was not shifted.
_FARTHEST_ECHO = 0.35
_VALUES_AT_ONCE = 2**17


@torch.no_grad()
@without_autocast
def coil_maps(
    kspace: Array, trajectory: Array | None = None, shape: Sequence[int] | None = None
) -> Tensor:
    """Estimate the coils' sensitivities from a scan's own k-space, by ESPIRiT.

    Patches of the fully sampled centre span a subspace. At each pixel, the projection onto it is a
    matrix over the coils, whose eigenvector of eigenvalue 1 holds their sensitivities. Along a
    trajectory no centre need be fully sampled: smooth maps and a coarse image are fitted in turn.

    Args:
        kspace: Complex samples (coils, H, W), with the origin at (H // 2, W // 2), and zeros where
            nothing was sampled. At least 6×6 about the echo must be sampled; up to 24×24 is used.
            It may also be several slices (B, coils, H, W), or a volume (coils, D, H, W).
        trajectory: As for `NUFFT`, if `kspace` is (coils, …) or (B, coils, …) along one.
        shape: The (H, W) or (D, H, W) of the image. A trajectory needs it. Without it, four axes
            are a volume if the second has an echo.

    Returns:
        Maps (coils, `shape`), or (B, coils, `shape`) for several, on the device of `kspace`. Their
        squares sum to 1 over the coils; ESPIRiT's are 0 well outside the object. They take up the
        image's smooth phase.

    References:
        Uecker et al., "ESPIRiT: An Eigenvalue Approach to Autocalibrating Parallel MRI", Magnetic
        Resonance in Medicine 71, 2014.
    """
    if trajectory is not None:
        if shape is None:
            raise InputError("with a trajectory, give the shape of the image too")
        return smooth_maps(kspace, trajectory, tuple(shape))
    given: Any = kspace
    is_batch = np.ndim(given) == 5
    data = torch.stack([as_coils(own, "kspace") for own in (given if is_batch else [given])])
    data = data if is_batch else data[0]
    is_volume = len(shape) == 3 if shape else data.ndim == 5 or (data.ndim == 4 and _has_echo(data))
    own = _of_volume if is_volume else _of_slice
    if data.ndim == 4 + is_volume and len(data) > 1:
        return torch.stack(list(map(own, data)))
    return own(data.reshape(data.shape[-3 - is_volume :]))


def _has_echo(data: Tensor) -> bool:
    """Whether the middle of the second axis has far more energy than its ends, as no coils do."""
    energy = data.abs().square().sum((0, 2, 3))
    is_central = abs(int(energy.argmax()) / len(energy) - 0.5) < 0.15
    return (
        len(energy) >= _LEAST_CALIBRATION
        and is_central
        and bool(energy.max() > 20 * energy[[0, -1]].max())
    )


def _of_volume(data: Tensor) -> Tensor:
    """Slice by slice, once the fully sampled planes about the echo are transformed along D."""
    energy, depth = data.abs().square().sum(0), data.shape[1]
    middle, *echo = map(int, torch.unravel_index(energy.argmax(), energy.shape))
    near = energy[(slice(None), *(slice(max(at - 3, 0), at + 3) for at in echo))]
    is_whole, reach = (near > 0).flatten(1).all(1).tolist(), 0
    while reach < min(_CALIBRATION // 2, middle, depth - 1 - middle) and all(
        is_whole[middle - reach - 1 : middle + reach + 2]
    ):
        reach += 1
    planes = slice(middle - reach, middle + reach + 1)
    window = (math.pi / 2 * torch.arange(-reach, reach + 1) / (reach + 1)).cos()
    waves = (_waves(depth, depth)[:, planes] * window).to(data)
    slices = torch.einsum("dk,ckhw->dchw", waves, data[:, planes] * (energy[planes] > 0).all(0))
    return torch.stack([_maps(each, (echo[0], echo[1])) for each in slices], 1)


def _of_slice(data: Tensor) -> Tensor:
    if len(data) > data.shape[2]:
        raise InputError(
            f"kspace is {sides(data.shape)}, which would be {len(data)} coils; "
            "put the coils first, as (coils, H, W)"
        )
    if (matrix := whitener(data, (data != 0).any(0))) is not None:
        maps = mixed(matrix.inverse(), _maps(mixed(matrix, data)))
        size: Tensor = torch.linalg.vector_norm(maps, dim=0)
        return maps / size.clamp_min(torch.finfo(size.dtype).tiny)
    return _maps(data)


def _maps(data: Tensor, echo: tuple[int, int] | None = None) -> Tensor:
    echo = echo or divmod(int(data.abs().square().sum(0).argmax()), data.shape[2])
    block = _calibration(data, echo).cpu()
    block = block / block.abs().max()
    kernels = _projection_kernels(block)
    coils, height, width = data.shape
    down, across = (
        _waves(n, side).to(block) for n, side in zip(kernels.shape[2:], data.shape[1:], strict=True)
    )
    half, down = (kernels @ across.T).to(data), down.to(data)
    # An echo off the centre gives the image a steep phase, which the maps take up.
    ramps = (_waves(side, side)[:, at] for side, at in zip(data.shape[1:], echo, strict=True))
    maps = (_blurred_images(block, height, width) * torch.outer(*ramps)).to(data)
    rows = max(1, _VALUES_AT_ONCE // (coils**2 * width))
    for part, waves in zip(maps.split(rows, 1), down.split(rows), strict=True):
        part.copy_(_leading_eigenvectors(waves @ half, part))
    return maps


def _calibration(data: Tensor, echo: tuple[int, int]) -> Tensor:
    """The largest fully sampled block about the echo's peak, grown by one side at a time."""
    sampled, shape = (data != 0).any(0).cpu(), data.shape[1:]
    spans, has_grown = [[at, at + 1] for at in echo], True
    order = "give it as (coils, H, W), and centre it with fftshift"
    if any(abs(at / side - 0.5) > _FARTHEST_ECHO for at, side in zip(echo, shape, strict=True)):
        raise InputError(f"the largest samples of kspace lie far from its centre; {order}")
    while has_grown:
        has_grown = False
        for axis, end in ((0, 0), (1, 0), (0, 1), (1, 1)):
            wider = [span.copy() for span in spans]
            wider[axis][end] += 2 * end - 1
            start, stop = wider[axis]
            fits = start >= 0 and stop <= shape[axis] and stop - start <= _CALIBRATION
            if fits and sampled[slice(*wider[0]), slice(*wider[1])].all():
                spans, has_grown = wider, True
    block = data[:, slice(*spans[0]), slice(*spans[1])]
    if min(block.shape[1:]) < _LEAST_CALIBRATION:
        raise InputError(
            f"only {sides(block.shape[1:])} samples at the centre of kspace are all measured, and "
            f"coil maps need {_LEAST_CALIBRATION}×{_LEAST_CALIBRATION}; {order}"
        )
    return block


def _projection_kernels(block: Tensor) -> Tensor:
    """The projection onto the patches' subspace, averaged over patches: (coils, coils, lags)."""
    coils = len(block)
    h, w = (min(_PATCH, side // 3 + 1) for side in block.shape[1:])
    patches = (
        block.unfold(1, h, 1).unfold(2, w, 1).permute(0, 3, 4, 1, 2).reshape(coils * h * w, -1)
    )
    vectors, values, _ = torch.linalg.svd(patches, full_matrices=False)
    rank = int((values > _THRESHOLD * values[0]).sum())
    basis = vectors[:, : min(rank, (h + _SPECTRUM_WIDTH) * (w + _SPECTRUM_WIDTH))]
    projection = (basis @ basis.mH).view(coils, h, w, coils, h, w).permute(4, 5, 0, 3, 1, 2)
    kernels = block.new_zeros(coils, coils, 2 * h - 1, 2 * w - 1)
    for i in range(h):
        for j in range(w):
            kernels[..., h - 1 - i : 2 * h - 1 - i, w - 1 - j : 2 * w - 1 - j] += projection[i, j]
    return kernels / (h * w)


def _waves(count: int, side: int) -> Tensor:
    """The centred inverse Fourier transform from `count` frequencies to `side` pixels."""
    pixels, frequencies = (torch.arange(n, dtype=torch.float64) - n // 2 for n in (side, count))
    return torch.exp(2j * math.pi / side * pixels.outer(frequencies))


def _blurred_images(block: Tensor, height: int, width: int) -> Tensor:
    """Each coil's image of the block, through a triangular window, which causes no ringing."""
    row, column = divmod(int(block.abs().square().sum(0).argmax()), block.shape[2])
    factors = []
    for count, side, peak in zip(block.shape[1:], (height, width), (row, column), strict=True):
        distance = (torch.arange(count) - peak).abs()
        window = (1 - distance / (min(peak, count - 1 - peak) + 1)).clamp_min(0)
        factors.append(_waves(2 * count + 1, side)[:, count - peak : 2 * count - peak] * window)
    return factors[0].to(block) @ block @ factors[1].to(block).T


def _leading_eigenvectors(matrices: Tensor, vectors: Tensor) -> Tensor:
    """By the power method, which keeps the phase of the start. Zero outside the object."""
    for _ in range(_POWER_STEPS + 1):
        vectors = (matrices * vectors).sum(1)
        size = (vectors.real.square() + vectors.imag.square()).sum(0).sqrt()
        vectors = vectors * (1 / size.clamp_min(torch.finfo(size.dtype).tiny))
    return vectors * (size > _INSIDE)
