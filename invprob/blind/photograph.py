"""The grey, reduced patches of a photograph, on which kernels are tried."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from invprob.sensor.defects import clipped, clipping_levels
from invprob.sensor.filling import filled_from_pyramid
from invprob.sensor.model import Sensor
from invprob.support.statistics import robust_sigma
from invprob.support.threads import in_chunks

CAMERA_GAMMA = 2.2
# Each level is this many times smaller than the last, and none has a side under the second number.
STEP, LEAST_SIDE = math.sqrt(2), 48
_FIRST_SIDE = 100
# Patches are chosen in a copy of at most this side, and their own sides are multiples of `CELL`.
_OVERVIEW_SIDE, CELL = 500, 8
_BAND, _ENOUGH_PIXELS = 2**17, 2**21


class Photograph:
    """A pyramid of `y` (1, C, H, W), on its device. `known` (H, W) is false at gaps.

    Its four layers are the stored grey, the linear grey, and the known and the unclipped shares.
    """

    def __init__(self, y: Tensor, known: Tensor | None = None) -> None:
        self.shape, self._has_gaps = (y.shape[2], y.shape[3]), known is not None
        # The side of a square of the same area; the last level that is large enough; and the one
        # at which a search begins.
        self.side = math.sqrt(math.prod(self.shape))
        self.coarsest = math.floor(math.log(min(self.shape) / LEAST_SIDE, STEP))
        self.first_level = min(int(math.log(max(self.side / _FIRST_SIDE, 1), STEP)), self.coarsest)
        y = y if known is None else y.where(known, 0)
        # As after JPEG, what lies just under the ceiling is not trusted either.
        sensor = Sensor(ceiling=clipping_levels(y, 1.0)[0], was_jpeg=True)

        def layers(rows: Tensor, usable: Tensor) -> Tensor:
            values, usable = rows.float().clamp(1e-6, 100), usable.float()
            at_ceiling, linear = clipped(rows, sensor), values.log().mul_(CAMERA_GAMMA).exp_()
            unclipped = usable * (1 if at_ceiling is None else at_ceiling.float().mean(1) <= 0.5)
            return torch.stack([values.mean(1), linear.mean(1), usable, unclipped], 1)

        usable = torch.ones_like(y[0, 0], dtype=torch.bool) if known is None else known
        rows = in_chunks(layers, _BAND // y.shape[3], y[0].movedim(1, 0), usable)
        self._halvings = [rows.movedim(0, 1)[None]]
        while min(self._halvings[-1].shape[2:]) >= 8:
            rows = self._halvings[-1][..., :-1:2, :] + self._halvings[-1][..., 1::2, :]
            self._halvings.append(torch.add(rows[..., :-1:2], rows[..., 1::2]).div_(4))

    def reduced(self, reduction: float) -> Tensor:
        """(1, 4, h, w)."""
        sides = [int(length / reduction) for length in self.shape]
        return self._resized(self._halvings[_halvings_for(reduction)], sides)

    def patches(self, reduction: float, side: int, count: int) -> Tensor:
        """(N, 4, h, w): so many informative squares, or the whole if that is hardly more."""
        height, width = (int(length / reduction) for length in self.shape)
        if height * width <= 1.3 * count * side**2:
            return self.reduced(reduction)
        fitting = min(side, height, width)
        return self.squares(reduction, fitting, count * side**2 // fitting**2, 0.9 * fitting)[0]

    def squares(
        self, reduction: float, side: int, count: int, apart: float = math.inf
    ) -> tuple[Tensor, Tensor]:
        """Those with the strongest edges in every direction, and their `places_of`.

        Each next one has the most strength times distance from the others, up to `apart`.
        """
        length = side * reduction
        times = round(math.log2(min(max(length / 28, self.side / _OVERVIEW_SIDE, 1), length / 6)))
        cells = max(int(length / 2**times) - 1, 1)
        strength = _edge_strength(self._halvings[times], cells, max(1, cells // 8))
        pairs = zip(self.shape, strength.shape, strict=True)
        lines = [torch.linspace(0, n - length, k, device=strength.device) for n, k in pairs]
        corners = torch.cartesian_prod(*lines)
        chosen, worth = [], strength.flatten()
        distances = torch.full_like(worth, min(apart * reduction, self.side))
        for _ in range(count):
            chosen.append(corners.index_select(0, (worth * distances.square()).argmax()))
            distances = distances.minimum((corners - chosen[-1]).abs().amax(1))
        found, times = torch.cat(chosen), _halvings_for(reduction)
        layers, starts = self._halvings[times][0], (found / 2**times).long()
        window = min(round(length / 2**times), *layers.shape[1:])
        squares = layers.unfold(1, window, 1).unfold(2, window, 1).movedim(0, 2)
        squares = squares[tuple(starts[:, k].clamp(0, squares.shape[k] - 1) for k in (0, 1))]
        return self._resized(squares, [side, side]), self.places_of(found + length / 2)

    def places_of(self, pixels: Tensor) -> Tensor:
        """(N, 2): down and across from the middle, in half-diagonals."""
        centred = torch.stack([pixels[:, axis] - n / 2 for axis, n in enumerate(self.shape)], 1)
        return centred / (math.hypot(*self.shape) / 2)

    def _resized(self, layers: Tensor, sides: list[int]) -> Tensor:
        if list(layers.shape[2:]) != sides:
            layers = interpolate(layers, sides, mode="bicubic", antialias=True)
        if self._has_gaps:
            greys = filled_from_pyramid(layers[:, :2], layers[:, 2:3], 0.25)
            layers = torch.cat([greys, layers[:, 2:]], 1)
        return layers


def _halvings_for(reduction: float) -> int:
    """Averaging is cheap but aliases, so the last factor of two or more is filtered well."""
    return max(0, math.floor(math.log2(reduction) + 0.01) - 1)


def _edge_strength(layers: Tensor, side: int, stride: int) -> Tensor:
    """The lesser eigenvalue of each square's structure tensor. Clipped pixels add nothing."""
    grey, unclipped = layers[0, 0], layers[0, 3]
    down, across = grey.diff(dim=0), grey.diff(dim=1)
    down, across = down[:, 1:] + down[:, :-1], across[1:] + across[:-1]
    usable = unclipped[1:].minimum(unclipped[:-1])
    # Dividing by the magnitude keeps a few very strong edges from deciding alone.
    weight = (usable[:, 1:].minimum(usable[:, :-1]) > 0.99) / (down.hypot(across) + 1e-6)
    products = torch.stack([down * down, across * across, down * across]) * weight
    dd, aa, da = avg_pool2d(avg_pool2d(products, (side, 1), (stride, 1)), (1, side), (1, stride))
    return torch.add((dd + aa) / 2 - ((dd - aa) / 2).hypot(da) + 1e-4 * (dd + aa), 1e-12)


def noise_deviation(grey: Tensor) -> Tensor:
    """That of white noise in each plane, from a sample of its finest diagonal detail."""
    step = 3 + 2 * int(math.sqrt(grey[0, 0].numel() / _ENOUGH_PIXELS))
    rows = grey[..., 1::step, :] - grey[..., :-1:step, :]
    return robust_sigma((rows[..., 1::step] - rows[..., :-1:step]).flatten(2)) / 2
