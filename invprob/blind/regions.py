"""Choosing the parts of a large picture that tell most about its blur."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

_MIN_SIDE = 120


def informative_regions(layers: Tensor, reach: int, area: int) -> Tensor:
    """The squares, apart from each other, that have the strongest edges in every direction.

    `layers` is as `Photograph.reduced` returns it. The squares cover about `area` pixels in all,
    and suit a kernel of radius `reach`. A picture that is hardly larger is returned whole.
    """
    height, width = layers.shape[2:]
    if height * width <= 1.3 * area:
        return layers
    count = max(1, min(4, area // max(8 * reach, _MIN_SIDE) ** 2))
    side = min(math.isqrt(area // count), height, width)
    count = area // side**2
    # Edges are measured on cells that average the noise away.
    cell = max(2, min(reach // 2, side // 16), math.isqrt(height * width) // 500)
    cell = min(cell, side // 4)
    grey, _, unclipped = avg_pool2d(layers, cell).chunk(3, 1)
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
    pieces: list[Tensor] = []
    apart = math.ceil(0.75 * cells / stride)
    while len(pieces) < count and weakest_direction.max() > -1:
        row, column = divmod(int(weakest_direction.argmax()), weakest_direction.shape[1])
        top, left = (
            min(row * stride * cell, height - side),
            min(column * stride * cell, width - side),
        )
        pieces.append(layers[..., top : top + side, left : left + side])
        rows, columns = (slice(max(0, at - apart + 1), at + apart) for at in (row, column))
        weakest_direction[rows, columns] = -1
    return torch.cat(pieces)
