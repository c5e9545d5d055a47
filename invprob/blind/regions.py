"""Choosing the parts of a large picture that tell most about its blur."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d


def informative_regions(layers: Tensor, side: int, count: int) -> Tensor:
    """Squares of about the area of `count` of this side, or the whole if that is hardly more."""
    (height, width), area = layers.shape[2:], count * side**2
    if height * width <= 1.3 * area:
        return layers
    side = min(side, height, width)
    corners = informative_corners(layers, side, area // side**2)
    return torch.cat([layers[..., top : top + side, left : left + side] for top, left in corners])


def informative_corners(layers: Tensor, side: int, count: int) -> list[tuple[int, int]]:
    """Those of the squares, apart from each other, with the strongest edges in every direction.

    `layers` is as `Photograph.reduced` returns it.
    """
    height, width = layers.shape[2:]
    # Edges are measured on cells that average the noise away.
    cell = min(max(side // 24, math.isqrt(height * width) // 500, 2), side // 4)
    grey, unclipped = avg_pool2d(layers[:, ::3], cell).chunk(2, 1)
    usable = (-torch.max_pool2d(-unclipped, 2, 1) > 0.99).float()
    down = avg_pool2d(grey.diff(dim=2), (1, 2), 1)
    across = avg_pool2d(grey.diff(dim=3), (2, 1), 1)
    # Dividing by the magnitude keeps a few very strong edges from deciding alone.
    weight = usable / (down.hypot(across) + 1e-6)
    cells = side // cell - 1
    stride = max(1, cells // 8)
    products = torch.cat([down * down, across * across, down * across], 1) * weight
    dd, aa, da = avg_pool2d(products, cells, stride)[0].cpu()
    weakest_direction = (dd + aa) / 2 - ((dd - aa) / 2).hypot(da) + 1e-6 * (dd + aa)
    corners: list[tuple[int, int]] = []
    apart = math.ceil(0.75 * cells / stride)
    while len(corners) < count and weakest_direction.max() > -1:
        row, column = divmod(int(weakest_direction.argmax()), weakest_direction.shape[1])
        top, left = (at * stride * cell for at in (row, column))
        corners.append((min(top, height - side), min(left, width - side)))
        rows, columns = (slice(max(0, at - apart + 1), at + apart) for at in (row, column))
        weakest_direction[rows, columns] = -1
    return corners
