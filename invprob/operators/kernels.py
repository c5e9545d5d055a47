"""Blur kernels: float64 tensors that sum to 1."""

import math

import torch
from torch import Tensor

from invprob.operators.optics import widefield
from invprob.support.checks import check_count, check_positive
from invprob.support.errors import InputError

__all__ = ["bicubic", "disk", "gaussian", "moffat", "motion", "uniform", "widefield"]

MAX_SIDE = 2047


def uniform(size: int) -> Tensor:
    """A box blur, in which every weight is 1 / size².

    Args:
        size: The side, in pixels.

    Returns:
        A float64 tensor (size, size) that sums to 1.
    """
    box = torch.ones_like(_offsets(size))
    return _normalised(box.outer(box))


def gaussian(sigma: float, size: int | None = None) -> Tensor:
    """A Gaussian blur, in proportion to exp(−r² / 2σ²) at the distance r from the centre.

    Args:
        sigma: The standard deviation σ, in pixels.
        size: The side. By default the kernel reaches 4σ each way.

    Returns:
        A square float64 tensor that sums to 1.
    """
    sigma = check_positive(sigma, "sigma")
    squares = _offsets(2 * math.ceil(4 * sigma) + 1 if size is None else size).square()
    profile = ((squares.min() - squares) / (2 * sigma**2)).exp()
    return _normalised(profile.outer(profile))


def moffat(fwhm: float, beta: float = 2.5, size: int | None = None) -> Tensor:
    """A star seen through the atmosphere, in proportion to (1 + r²/α²)^−β at the distance r.

    Args:
        fwhm: The full width at half maximum in pixels, which is 2α·√(2^(1/β) − 1).
        beta: The exponent β, above 1. The lower it is, the wider the wings.
        size: The side. By default it holds 99.5% of the light, within 4 to 16 times `fwhm`.

    Returns:
        A square float64 tensor that sums to 1.

    References:
        Moffat, "A Theoretical Investigation of Focal Stellar Images in the Photographic Emulsion
        and Application to Photographic Photometry", Astronomy and Astrophysics 3, 1969.
    """
    fwhm = check_positive(fwhm, "fwhm")
    if check_positive(beta, "beta") <= 1:
        raise InputError(f"beta must be above 1, or the wings hold infinite light; not {beta}")
    alpha = fwhm / 2 / math.sqrt(math.expm1(math.log(2) / beta))
    radius = alpha * math.sqrt(math.expm1(min(math.log(200) / (beta - 1), 50)))
    side = 2 * math.ceil(min(max(radius, 2 * fwhm), 8 * fwhm)) + 1
    squares = (_offsets(side if size is None else size) / alpha).square()
    return _normalised((1 + squares[:, None] + squares) ** -beta)


def disk(radius: float) -> Tensor:
    """The blur of a lens out of focus: each pixel weighs the area that it shares with a disk.

    Args:
        radius: The disk's radius in pixels, which need not be whole.

    Returns:
        A square float64 tensor with odd sides, which sums to 1.
    """
    radius = check_positive(radius, "radius")
    centres = _offsets(2 * math.ceil(radius - 0.5) + 1)
    edges = torch.cat([centres - 0.5, centres[-1:] + 0.5]) / radius
    # The area of the unit disk inside [0, u] × [0, v]; its differences give each pixel's share.
    u, v = edges.abs().clamp_max(1)[:, None], edges.abs().clamp_max(1)[None, :]
    inner = torch.minimum(u, (1 - v.square()).sqrt())
    area = inner * v + _area_under_arc(u) - _area_under_arc(inner)
    shares = (area * edges.sign().outer(edges.sign())).diff(dim=0).diff(dim=1)
    return _normalised(shares.masked_fill(shares < 1e-14, 0))


def motion(length: float, angle: float = 0.0) -> Tensor:
    """The blur of a straight movement: a stroke one pixel wide, with soft edges.

    Args:
        length: The stroke's length, in pixels.
        angle: Degrees anticlockwise from horizontal, as the picture is viewed. At 30, the stroke
            rises to the right.

    Returns:
        A float64 tensor with odd sides, which sums to 1.
    """
    half = max(check_positive(length, "length") - 1, 0) / 2
    if not math.isfinite(angle):
        raise InputError(f"angle must be a finite number of degrees, not {angle}")
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    grid = _offsets(2 * math.ceil(half + 1) + 1)
    right, up = grid[None, :], -grid[:, None]
    beyond_end = ((right * cos + up * sin).abs() - half).clamp_min(0)
    weights = 1 - torch.hypot(beyond_end, up * cos - right * sin)
    weights = weights.masked_fill(weights < 1e-12, 0)
    top, left = (int(weights.any(dim).nonzero()[0]) for dim in (1, 0))
    return _normalised(weights[top : len(grid) - top, left : len(grid) - left])


def bicubic(scale: int) -> Tensor:
    """The antialiasing filter with which Pillow and MATLAB reduce a picture.

    It is Keys's cubic with a = −½, stretched by the scale. To align pixel centres as they do, use
    `Downsample(bicubic(s), shape, s, offset=(s - 1) // 2)`.

    Args:
        scale: The whole factor of the reduction.

    Returns:
        A square float64 tensor that sums to 1.

    References:
        Keys, "Cubic Convolution Interpolation for Digital Image Processing", IEEE Transactions on
        Acoustics, Speech, and Signal Processing 29, 1981.
    """
    scale = check_count(scale, "scale")
    profile = cubic(_offsets(4 * scale - scale % 2) / scale)
    return _normalised(profile.outer(profile))


def cubic(distance: Tensor) -> Tensor:
    """Keys's interpolation kernel."""
    t = distance.abs().clamp_max(2)
    return torch.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)


def _offsets(size: int) -> Tensor:
    if check_count(size, "size") > MAX_SIDE:
        raise InputError(f"a kernel of side {size} is beyond the limit of {MAX_SIDE}")
    return torch.arange(size, dtype=torch.float64) - (size - 1) / 2


def _area_under_arc(t: Tensor) -> Tensor:
    return (t * (1 - t.square()).sqrt() + t.asin()) / 2


def _normalised(weights: Tensor) -> Tensor:
    return weights / weights.sum()
