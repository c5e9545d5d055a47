"""Moving a truth onto a result, since an estimated blur may shift or slightly warp the picture."""

import math

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq
from torch.nn.functional import affine_grid, avg_pool2d, grid_sample, interpolate

from invprob.sensor.simulate import smoothed
from invprob.support.windows import taper

# The warp is fitted in windows of three cells of this side, to pictures smoothed by these widths.
_CELL, _WIDTHS = 32, (2.5, 1.5, 0.8)


def aligned(picture: Tensor, target: Tensor) -> Tensor:
    """For grey batches of one. A shift, and then a smooth warp by Lucas and Kanade's method."""
    moved = picture = _shifted(picture, target)
    shape, flow = picture.shape[2:], torch.zeros(1, 2, 1, 1)
    grid = affine_grid(torch.eye(2, 3)[None], list(picture.shape), align_corners=False)
    for width in _WIDTHS:
        own, other = smoothed(moved, width), smoothed(target, width)
        down, across = torch.gradient((own + other) / 2, dim=(2, 3))
        # What no small movement explains, such as a border or a ripple, counts for less.
        squares = smoothed((other - own).square(), 2)
        weights = 1 / (squares + 3 * squares.mean() + 1e-8) * taper(own, 0.3)
        terms = [weights * a * b for a in (across, down) for b in (across, down, other - own)]
        sums = avg_pool2d(avg_pool2d(torch.cat(terms, 1), _CELL, ceil_mode=True), 3, 1, 1)
        normal, slope = sums.movedim(1, -1).unflatten(-1, (2, 3)).split(2, -1)
        # Where there are no edges, nothing moves.
        step = torch.linalg.solve(
            normal + (0.03 * normal[..., 0, 0].mean() + 1e-9) * torch.eye(2), slope
        )
        flow = flow + interpolate(step[..., 0].movedim(-1, 1).clamp(-2, 2), shape, mode="bicubic")
        places = grid + 2 * flow.movedim(1, -1) / torch.tensor(shape[::-1])
        moved = grid_sample(picture, places, "bicubic", "border", align_corners=False)
    return moved


def _shifted(picture: Tensor, target: Tensor) -> Tensor:
    """`picture`, shifted to where it is most like `target`, to a fraction of a pixel."""
    height, width = shape = picture.shape[2:]
    window = torch.hann_window(height).outer(torch.hann_window(width))
    own, other = (rfft2((a - a.mean()).mean((0, 1)) * window) for a in (picture, target))
    down, across = fftfreq(height)[:, None], rfftfreq(width)
    cross = other * own.conj() * down.hypot(across)
    row, column = divmod(int(irfft2(cross, shape).argmax()), width)
    nearby = torch.linspace(-0.75, 0.75, 13)
    rows, columns = (
        (2j * math.pi * (at + nearby)[:, None] * frequencies.flatten()).exp()
        for at, frequencies in (
            ((row + height // 2) % height - height // 2, down),
            ((column + width // 2) % width - width // 2, across),
        )
    )
    i, j = divmod(int((rows @ cross @ columns.T).real.argmax()), len(nearby))
    return torch.as_tensor(irfft2(rfft2(picture) * rows[i].outer(columns[j]).conj(), shape))
