"""Which parts of a picture are sharp, and which are smeared in one direction.

A sharp scene looks alike at every scale, so its slopes are about as steep as those of a much
smaller copy. Blur flattens the first and hardly changes the second.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from invprob.blind.views import noise_deviation

MIN_SIDE = 48
_COARSER = 6


@dataclass(frozen=True)
class Sharpness:
    """`steepness` is fine slopes over coarse ones, in the softest direction of the sharpest tiles.

    It is 1/6 under a wide blur and about 1 in a sharp picture. `smeared` is the share of the tiles
    with detail that are soft in one direction only.
    """

    steepness: float
    smeared: float


def measure_sharpness(layers: Tensor) -> Sharpness:
    """`layers` is as `Photograph.reduced` returns it."""
    softest, steepest = _slope_ratios(layers).T
    if not len(softest):
        return Sharpness(0.0, 0.0)
    # The few sharpest tiles decide, so that a soft background does not count as blur.
    few = min(len(softest), max(2, len(softest) // 25))
    is_smeared = (softest < 0.25) & (steepest > 1.5 * softest)
    return Sharpness(float(softest.topk(few).values[-1]), float(is_smeared.double().mean()))


def _slope_ratios(layers: Tensor) -> Tensor:
    """(N, 2): the least and the greatest ratio over directions, for each tile that has detail."""
    grey, _, unclipped = layers.chunk(3, 1)
    side = min(max(MIN_SIDE, max(grey.shape[2:]) // 24), min(grey.shape[2:]) - 2 * _COARSER)
    # The outline of a clipped light is steep however blurred the light is.
    usable = (_box(pad(unclipped, (2, 2, 2, 2), value=1), 5) > 0.99).float()
    noise = noise_deviation(grey, usable)
    smooth = _box(grey, _COARSER)
    inner = slice(_COARSER - 1, 1 - _COARSER)
    weight = usable[..., inner, inner][..., 1:, 1:]
    fine = _structure(grey[..., inner, inner], 1, weight, side)
    coarse = _structure(smooth, _COARSER, weight, side)
    share = _tile_means(weight, side).cpu().double()
    identity = torch.eye(2, dtype=torch.float64)
    fine -= noise**2 * share[:, None, None] * identity
    strengths = torch.linalg.eigvalsh(coarse)
    least = max(2 * noise, 0.012 * float(grey.max() - grey.min()), 1e-4) ** 2
    has_detail = (strengths[:, 0] > least) & (strengths[:, 0] > 0.03 * strengths[:, 1])
    whitening = torch.linalg.inv(torch.linalg.cholesky(coarse[has_detail]))
    ratios: Tensor = torch.linalg.eigvalsh(whitening @ fine[has_detail] @ whitening.mT)
    return ratios.clamp_min(0).sqrt()


def _box(planes: Tensor, side: int) -> Tensor:
    """The mean of every square of `side` that lies inside."""
    for dim in (2, 3):
        length = planes.shape[dim] - side + 1
        total = planes.narrow(dim, 0, length).clone()
        for start in range(1, side):
            total += planes.narrow(dim, start, length)
        planes = total.div_(side)
    return planes


def _structure(grey: Tensor, step: int, weight: Tensor, side: int) -> Tensor:
    """The structure tensor (N, 2, 2) of each tile, from differences `step` pixels apart."""
    # The weights are 0 or 1, so squaring leaves them as they are.
    falling = (grey[..., step:, step:] - grey[..., :-step, :-step]).mul_(weight)
    rising = (grey[..., :-step, step:] - grey[..., step:, :-step]).mul_(weight)
    product = torch.empty_like(falling)
    ff, fr, rr = (
        _tile_means(torch.mul(a, b, out=product), side) / 2
        for a, b in ((falling, falling), (falling, rising), (rising, rising))
    )
    return torch.stack([ff, fr, fr, rr], 1).view(-1, 2, 2).cpu().double()


def _tile_means(plane: Tensor, side: int) -> Tensor:
    """Over squares of about `side` that overlap by half."""
    half = side // 2
    rows, columns = (length // half for length in plane.shape[2:])
    bands = plane[0, 0, : rows * half, : columns * half].unflatten(0, (rows, half)).mean(1)
    return avg_pool2d(bands.unflatten(1, (columns, half)).mean(2)[None], 2, 1).flatten()
