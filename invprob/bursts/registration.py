"""How a frame has moved against the reference: a homography, and then a smooth local flow.

Both are Gauss–Newton fits of Σ (gain·frame(T(p)) + offset − reference(p))², from coarse to fine
(Lucas and Kanade, 1981), with the mean of the two pictures' gradients (Benhimane and Malis, 2004).
Places run from −1 to 1 across the frame, columns first, so that all levels share them.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import avg_pool2d, grid_sample, interpolate, pad

from invprob.bursts.frames import Frame, as_floats
from invprob.sensor.filling import fill_coarsely
from invprob.support.statistics import block_means, quantiles
from invprob.support.windows import taper

# Frames are registered at no more pixels than the first, and a homography at the second.
_MOST_PIXELS, _FOR_HOMOGRAPHY = 1.3e6, 3e5
_LEAST_SIDE, _STEPS = 16, 8
# The flow has a value for each cell of this side, and is fitted over the cells around it.
_CELL = 6
# Noise and aliasing pass for a flow that explains up to this share of the residual there.
_CHANCE = 0.08
# Frames of one scene correlate at least so well, and share so much of their view.
_LEAST_LIKENESS, _LEAST_OVERLAP = 0.6, 0.2


def small_copy(values: Any) -> Tensor:
    """A frame (1, C, H, W) as floats of the size at which it is registered, with no gaps."""
    factor = math.ceil(math.sqrt(math.prod(values.shape[2:]) / _MOST_PIXELS))
    rows = range(0, values.shape[2] - factor + 1, 64 * factor)
    small = torch.cat(
        [block_means(as_floats(values[:, :, k : k + rows.step]), factor) for k in rows], 2
    )
    is_known = small.isfinite()
    return small if is_known.all() else fill_coarsely(small.nan_to_num(0, 0, 0), is_known)


def smoothed(planes: Tensor) -> Tensor:
    """By the binomial filter of 3×3."""
    return avg_pool2d(avg_pool2d(pad(planes, (1, 1, 1, 1), "replicate"), 2, 1), 2, 1)


def pyramid(picture: Tensor) -> list[Tensor]:
    """Its grey at half the size each time, coarsest first, in units of its own contrast."""
    grey = picture.mean(1, keepdim=True)
    levels = [smoothed((grey - grey.mean()) / (grey.std() + 1e-30))]
    while min(levels[0].shape[2:]) >= 2 * _LEAST_SIDE:
        sides = [side // 2 for side in levels[0].shape[2:]]
        levels.insert(0, interpolate(levels[0], sides, mode="bilinear", antialias=True))
    return levels


def _places(homography: Tensor, shape: torch.Size) -> Tensor:
    """(1, h, w, 2)."""
    y, x = ((2 * torch.arange(n).to(homography) + 1) / n - 1 for n in shape[-2:])
    moved = (homography[:, 0] * x[:, None] + homography[:, 2]) + homography[:, 1] * y[:, None, None]
    return (moved[..., :2] / moved[..., 2:].clamp_min(0.01))[None]


def _compared(frame: Tensor, reference: Tensor, places: Tensor) -> tuple[Tensor, ...]:
    """The moved frame at the reference's exposure, where it is seen, and the slopes for places."""
    moved = grid_sample(frame, places, "bicubic", "border", align_corners=False)
    edge = 1 - 2 / min(frame.shape[2:])
    seen = (torch.maximum(*places.abs().unbind(-1)) < edge)[None].to(moved)
    count = seen.sum() + 1e-9
    a, b = (each - (seen * each).sum() / count for each in (moved, reference))
    a *= ((seen * b * b).sum() / ((seen * a * a).sum() + 1e-20)).sqrt()
    down, across = torch.gradient((a + b) / 2, dim=(2, 3))
    slopes = torch.cat([across * frame.shape[3] / 2, down * frame.shape[2] / 2], 1)
    return (b - a) * seen, seen, slopes * seen, b


def _shift(frame: Tensor, reference: Tensor) -> Tensor:
    """By phase correlation, with half of the whitening, since blurred frames lack fine detail."""
    window, sides = taper(frame, 0.3), frame.shape[2:]
    product = rfft2(frame * window) * rfft2(reference * window).conj()
    peak = int(irfft2(product / (product.abs() + 1e-9) ** 0.75, sides).argmax())
    down, across = (
        (2 * k / n + 1) % 2 - 1 for k, n in zip(divmod(peak, sides[1]), sides, strict=True)
    )
    return frame.new_tensor([[1, 0, across], [0, 1, down], [0, 0, 1]])


def homography(frame: list[Tensor], reference: list[Tensor]) -> Tensor | None:
    """For two pyramids; None if they do not show one scene."""
    middle, identity = min(2, len(frame) - 1), torch.eye(3).to(frame[0])
    found = _shift(frame[middle], reference[middle])
    for level, (own, target) in enumerate(zip(frame, reference, strict=True)):
        if level and own.numel() > _FOR_HOMOGRAPHY:
            break
        x, y = _places(identity, own.shape)[0].flatten(0, 1).T
        for _ in range(_STEPS):
            residual, seen, slopes, b = _compared(own, target, _places(found, own.shape))
            across, down = slopes.view(2, -1)
            outwards = -across * x - down * y
            columns = [g * t for g in (across, down) for t in (x, y, 1)]
            columns += [outwards * x, outwards * y, (b * seen).flatten(), seen.flatten()]
            # Cauchy's weights leave out what has moved on its own.
            misfit = smoothed(residual.square()).flatten()
            usual = quantiles(misfit[::5], [1 - float(seen.mean()) / 2]) + 1e-12
            weighted = (jacobian := torch.stack(columns)) / (1 + misfit / (4 * usual))
            curvature = (weighted @ jacobian.T).cpu().double()
            curvature += torch.diag(1e-3 * curvature.diag() + 1e-6)
            step = torch.linalg.solve(curvature, (weighted @ residual.flatten()).cpu().double())
            found = found @ (identity + pad(step[:8], (0, 1)).view(3, 3).to(found))
            if step[:8].abs().max() * max(own.shape) < 0.04:
                break
    residual, seen, _, b = _compared(
        frame[middle], reference[middle], _places(found, frame[middle].shape)
    )
    detail, misfit = (_detail(each).mul_(seen).square().sum() for each in (b, residual))
    is_related = 1 - misfit / (2 * detail) > _LEAST_LIKENESS and seen.mean() > _LEAST_OVERLAP
    return found if is_related and 0.25 < float((found / found[2, 2]).det()) < 4 else None


def _detail(plane: Tensor) -> Tensor:
    return avg_pool2d(plane, 3, 1, 1, False, False) - avg_pool2d(plane, 15, 1, 7, False, False)


def with_flow(
    frame: list[Tensor], reference: list[Tensor], homography: Tensor, known: Tensor | None
) -> Tensor:
    """The places (1, h, w, 2) in the frame of the finest level's pixels, led by `known` ones."""
    flow = frame[0].new_zeros(1, 2, 1, 1)

    def places(shape: torch.Size) -> Tensor:
        fine = interpolate(flow, shape[2:], mode="bilinear")
        return _places(homography, shape) + fine.permute(0, 2, 3, 1)

    for own, target in zip(frame, reference, strict=True):
        for _ in range(1 + (own is not frame[-1] or own.numel() < _FOR_HOMOGRAPHY)):
            residual, _, slopes, _ = _compared(own, target, places(own.shape))
            if known is not None:
                slopes *= smoothed(interpolate(known, own.shape[2:], mode="area")) > 0.99
            products = slopes.square(), slopes.prod(1, True), slopes * residual, residual.square()
            cells = smoothed(smoothed(block_means(torch.cat(products, 1), _CELL)))
            xx, yy, xy, xr, yr, rr = cells.split(1, 1)
            # With no texture, or none in one direction, the step is under a pixel.
            loading = rr * (max(own.shape) / 2) ** 2 / 4 + 0.02 * (xx + yy) + 1e-9
            xx, yy = xx + loading, yy + loading
            step = torch.cat([yy * xr - xy * yr, xx * yr - xy * xr], 1) / (xx * yy - xy * xy)
            explained = (step[:, :1] * xr + step[:, 1:] * yr) / (rr + 1e-20)
            step *= (explained / _CHANCE - 1).clamp(0, 1)
            flow = interpolate(flow, step.shape[2:], mode="bilinear") + smoothed(step)
    return places(frame[-1].shape)


def motion_of(places: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`Frame.motion` for a frame of this `shape`."""
    small, factor = places.shape[1:3], shape[0] // places.shape[1]
    own = _places(torch.eye(3).to(places), small)
    moves = (places - own).flip(-1) * places.new_tensor(small) * factor / 2
    knots = [side // _CELL + 2 for side in small]
    return interpolate(moves.permute(0, 3, 1, 2), knots, mode="bilinear", align_corners=True)[0]


def exposure(frame: Tensor, reference: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """The gain and offset of each channel, between two small copies.

    Under a power law or sRGB's curve, a factor on the light is just such a map of stored values.
    """
    moved = grid_sample(frame, places, "bilinear", "border", align_corners=False)
    seen = (torch.maximum(*places.abs().unbind(-1)) < 1)[None].to(moved)
    side = max(min(moved.shape[2:]) // 24, 4)
    a, b, seen = (block_means(each, side).flatten(2) for each in (moved, reference, seen))
    weights = (seen == 1).to(a) + 1e-9
    for _ in range(4):
        shares = weights / weights.sum(2, keepdim=True)
        means = [(shares * each).sum(2, keepdim=True) for each in (a, b)]
        spreads = [(shares * (v - m) ** 2).sum(2, True) for v, m in zip((a, b), means, strict=True)]
        # A channel with no contrast keeps the gain of the others.
        gain = (spreads[1] + 0.01 * spreads[1].mean()) / (spreads[0] + 0.01 * spreads[0].mean())
        gain = gain.sqrt().nan_to_num(1, 1)
        misfit = (gain * (a - means[0]) + means[1] - b).square().mean(1, keepdim=True)
        weights = ((seen == 1) + 1e-9) / (1 + misfit / (4 * misfit.median() + 1e-20)) ** 2
    return gain[..., None], (means[1] - gain * means[0])[..., None]


def registered(
    values: Any, reference: Tensor, target: list[Tensor], known: Tensor | None = None
) -> Frame | None:
    """Against the `small_copy` of the reference and its `pyramid`; None for another scene."""
    levels = pyramid(small := small_copy(values).to(reference))
    if (found := homography(levels, target)) is None:
        return None
    places = with_flow(levels, target, found, known)
    motion, detail = motion_of(places, values.shape[2:]), sharpness(small) / sharpness(reference)
    return Frame(values, *exposure(small, reference, places), motion, detail)


def sharpness(picture: Tensor) -> float:
    """The energy of its fine detail, over that of all, in a band that noise hardly reaches."""
    grey = smoothed(picture.mean(1, keepdim=True))
    return float((grey - smoothed(smoothed(grey))).square().mean() / (grey.var() + 1e-30))
