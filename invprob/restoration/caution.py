"""Local caution under an estimated kernel: each place keeps only as much of the change as helps.

The change from the photograph is split in two. The undershoot is what falls below the darkest
pixel nearby, as the dark ripples beside a light do. A fitted function of local features weighs the
undershoot and the rest, so a part that the kernel does not explain stays as it was taken. A third
weight puts back the faint texture that the photograph has and the result has smoothed away.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

from invprob.blind.regression import Regression

CELL = 8
FEATURES = (
    "misfit", "smooth misfit", "change", "undershoot", "deep undershoot", "slopes before",
    "slopes after", "sparsity gained", "brightness", "near white", "noise", "reach",
)  # fmt: skip
# The function also takes their means over this many cells a side, which show a wrong kernel.
CONTEXT = 41
INPUTS = (*FEATURES, *(f"{name} around" for name in FEATURES))
# Amplitudes well below a step of 8 bits all count alike.
_FAINT = 0.3 / 255


@dataclass(frozen=True)
class Change:
    """A result is `taken` plus shares of the `parts`: the main change, the undershoot, the misfit.

    `features` are (rows, columns, FEATURES).
    """

    taken: Tensor
    parts: tuple[Tensor, Tensor, Tensor]
    features: Tensor

    def weighed(self, model: Regression) -> Tensor:
        around = self.features.permute(2, 0, 1)
        for sides in ((1, CONTEXT), (CONTEXT, 1)):
            around = avg_pool2d(around, sides, 1, [n // 2 for n in sides], count_include_pad=False)
        inputs = torch.cat([self.features, around.permute(1, 2, 0)], 2)
        weights = shares(model.of(inputs)).permute(2, 0, 1)[None]
        weights = interpolate(weights, scale_factor=CELL, mode="bilinear")
        weights = weights[..., : self.taken.shape[2], : self.taken.shape[3]]
        return sum(map(torch.mul, weights.chunk(3, 1), self.parts), self.taken)


def shares(outputs: Tensor) -> Tensor:
    """(…, 3), for the parts of a `Change`. None is above that of the main change."""
    main, others = (1.1 * outputs.sigmoid()).clamp_max(1).split([1, 2], -1)
    return torch.cat([main, main * others], -1)


def change_of(taken: Tensor, restored: Tensor, misfit: Tensor, reach: int, noise: float) -> Change:
    """All are stored values. `misfit` is the data less the result, clipped and blurred again."""
    floor = _darkest_nearby(taken, reach)
    undershoot = (restored - floor).clamp_max(0)
    main = restored - undershoot - taken
    texture = avg_pool2d(misfit, 3, 1, 1, count_include_pad=False)
    cells = 2 * max(2, round(reach / CELL / 2)) + 1

    def level(values: Tensor, order: float = 2) -> Tensor:
        means = avg_pool2d(values.abs().pow(order).mean(1, keepdim=True), CELL, ceil_mode=True)
        means = avg_pool2d(means, cells, 1, cells // 2, count_include_pad=False)
        return (means.pow(1 / order) + _FAINT).log()[0, 0]

    before, after = _slopes(taken), _slopes(restored)
    maps = [
        level(misfit),
        level(texture),
        level(main),
        level(undershoot),
        level((floor / 2 - restored).clamp_min(0), 1),
        level(before),
        level(after),
        level(after) - level(after, 0.5) - level(before) + level(before, 0.5),
        level(taken, 1),
        level((restored - 0.9).clamp_min(0), 1),
    ]
    maps += [torch.full_like(maps[0], math.log(v)) for v in (noise + _FAINT, reach)]
    return Change(taken, (main, undershoot, texture), torch.stack(maps, -1))


def _darkest_nearby(picture: Tensor, reach: int) -> Tensor:
    """The least value within about a quarter of the kernel's side, and at most the pixel's own."""
    radius = max(1, reach // 12)
    small = -avg_pool2d(picture, 3, ceil_mode=True)
    small = max_pool2d(small, (2 * radius + 1, 1), 1, (radius, 0))
    small = max_pool2d(small, (1, 2 * radius + 1), 1, (0, radius))
    small = avg_pool2d(small, 3, 1, 1, count_include_pad=False)
    return interpolate(-small, picture.shape[2:], mode="bilinear").minimum(picture)


def _slopes(picture: Tensor) -> Tensor:
    grey = picture.mean(1, keepdim=True)
    down, across = (grey.diff(dim=dim, append=grey.narrow(dim, -1, 1)) for dim in (2, 3))
    return down.hypot(across)
