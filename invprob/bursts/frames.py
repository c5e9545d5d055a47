"""One frame of a burst, and reading it in the view of the reference frame."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from invprob.support.windows import Window


@dataclass(frozen=True, eq=False)
class Frame:
    """It stays in the caller's type, and only a tile at a time becomes floats.

    Attributes:
        values: An array or a tensor (1, C, H, W). A missing value is NaN.
        gain: With `offset`, (1, C, 1, 1): gain·values + offset has the reference's exposure.
        motion: (2, h, w): from each of some evenly spread pixels of the reference, its corners
            among them, to the same point in this frame. In pixels, rows first.
        sharpness: Its fine detail, as a share of the reference's.
        kernel: Its blur, or None if it is sharp.
    """

    values: Any
    gain: Tensor
    offset: Tensor
    motion: Tensor
    sharpness: float
    kernel: Tensor | None = None

    def places(self, window: Window) -> Tensor:
        """(2, h, w): where this frame shows each pixel of that window of the reference."""
        sides, pixels, tents = self.values.shape[2:], [], []
        for span, side, knots in zip(window, sides, self.motion.shape[1:], strict=True):
            pixels.append(torch.arange(*span.indices(side)).to(self.motion))
            between = pixels[-1][:, None] * (knots - 1) / (side - 1)
            tents.append((1 - (between - torch.arange(knots).to(between)).abs()).clamp_min(0))
        places: Tensor = tents[0] @ self.motion @ tents[1].T
        places[0] += pixels[0][:, None]
        places[1] += pixels[1]
        return places

    def read(self, places: Tensor, mode: str = "bicubic") -> Tensor:
        """(1, C, h, w), and NaN beyond the frame."""
        spans, grid, is_inside = [], [], torch.tensor(True)
        ends = torch.stack(places.flatten(1).aminmax(dim=1), 1).tolist()
        for place, (low, high), side in zip(places, ends, self.values.shape[2:], strict=True):
            first = min(max(int(low) - 2, 0), side - 2)
            spans.append(slice(first, end := min(max(int(high) + 3, first + 2), side)))
            grid.append((place - first).mul_(2 / (end - first - 1)).sub_(1))
            if low < -0.5 or high > side - 0.5:
                is_inside = is_inside & ((place - (side - 1) / 2).abs() <= side / 2)
        part = as_floats(self.values[(..., *spans)]).to(places.device)
        found = grid_sample(part, torch.stack(grid[::-1], -1)[None], mode, "border", True)
        return found.mul_(self.gain).add_(self.offset).masked_fill_(~is_inside, torch.nan)


def as_floats(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().float()
    return torch.from_numpy(np.ma.filled(values.astype(np.float32, order="C"), np.nan))
