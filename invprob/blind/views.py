"""The grey, reduced pieces of a photograph on which kernels are tried."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

# A view holds at most about this many pixels, so a large photograph costs no more than a small one.
MAX_AREA = 512**2
_CLIPPED = 0.98


@dataclass(frozen=True)
class View:
    """Pieces (N, 1, h, w) on the CPU, scaled so that their slopes have a mean square of 1.

    `known` is 1 where a pixel exists, and `trusted` where it is not clipped either.
    """

    pixels: Tensor
    known: Tensor
    trusted: Tensor


class Photograph:
    """Hands out views of `y`, in the light that its values raised to `gamma` stand for."""

    def __init__(self, y: Tensor, known: Tensor, gamma: float) -> None:
        self.shape = (y.shape[2], y.shape[3])
        self.gamma = gamma
        grey = sum(plane.float().nan_to_num(0, 0, 0).clamp_min(0) ** gamma for plane in y[0])
        unclipped = known & (y[0].amin(0) < _CLIPPED)
        self._halvings = [torch.stack([known * grey, known.float(), unclipped.float()])[None]]
        self._reductions: dict[float, Tensor] = {}

    def view(self, reduction: float, reach: int) -> View:
        """All of the picture `reduction` times smaller, or the pieces that tell most."""
        layers = self.reduced(reduction)
        if math.prod(layers.shape[2:]) > 1.3 * MAX_AREA:
            layers = _telling_pieces(layers, reach)
        return _normalised(layers.cpu())

    def reduced(self, reduction: float) -> Tensor:
        """The grey picture, and the shares of each pixel that are known and unclipped."""
        if reduction not in self._reductions:
            # Averaging is cheap but aliases, so the last factor of two or more is filtered well.
            halvings = max(0, math.floor(math.log2(reduction)) - 1)
            while len(self._halvings) <= halvings:
                self._halvings.append(avg_pool2d(self._halvings[-1], 2))
            layers = self._halvings[halvings]
            if reduction > 1:
                size = [max(1, round(side / reduction)) for side in self.shape]
                layers = interpolate(layers, size, mode="bicubic", antialias=True)
            self._reductions[reduction] = layers
        return self._reductions[reduction]


def _normalised(layers: Tensor) -> View:
    grey, known, unclipped = layers.chunk(3, 1)
    pixels = _filled(grey, known)
    known, trusted = (known > 0.5).float(), (unclipped > 0.8).float()
    slopes = (pixels.diff(dim=2) * known[..., 1:, :], pixels.diff(dim=3) * known[..., 1:])
    contrast = (sum(slope.square().sum() for slope in slopes) / (2 * known.sum() + 1)).sqrt()
    return View((pixels - pixels.mean()) / (contrast + 1e-12), known, trusted)


def _filled(weighted: Tensor, known: Tensor) -> Tensor:
    """`weighted` / `known`, with the gaps taken from ever coarser averages."""
    values = weighted / known.clamp_min(1e-6)
    if known.min() > 0.25 or max(known.shape[2:]) == 1:
        return values
    coarse = _filled(*(avg_pool2d(layer, 2, ceil_mode=True) for layer in (weighted, known)))
    return values.where(known > 0.25, interpolate(coarse, known.shape[2:], mode="bilinear"))


def _telling_pieces(layers: Tensor, reach: int) -> Tensor:
    """The squares, apart from each other, that have the strongest edges in every direction."""
    height, width = layers.shape[2:]
    count = max(1, min(4, MAX_AREA // (8 * reach + 1) ** 2))
    side = min(math.isqrt(MAX_AREA // count), height, width)
    count = MAX_AREA // side**2
    # Edges are measured on cells that average the noise away.
    cell = max(2, min(reach // 2, side // 16), max(height, width) // 1000)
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
