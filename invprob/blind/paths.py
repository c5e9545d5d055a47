"""Camera paths that fit a picture's cepstrum, as starts for text, texture and clipped lights.

The cepstrum is the transform of the log power spectrum. A blur adds its own to the scene's, which
is small away from the origin (Cannon, 1976). So a path can be fitted with no edge to go by, and at
any length. A path and its turn by 180° have the same cepstrum.
"""

import math
from functools import cache, partial

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq
from torch.nn.functional import interpolate, normalize, pad

from invprob.blind import shapes
from invprob.blind.patches import RADIUS, Patches
from invprob.blind.photograph import STEP, Photograph
from invprob.operators.transforms import fast_length
from invprob.support.adam import Adam
from invprob.support.threads import allowed_threads, in_parallel

# Cepstra are compared on a grid of this side, which holds paths of up to this radius.
_GRID, REACH = 48, 13
# Points along a path, and the knots of the spline by which a fit moves and weighs them.
_POINTS, _KNOTS = 40, 9
_RANDOM_PATHS = 6000
# At each scale the best few random paths take some steps of Adam. Then the best of all are varied
# at random and fitted again, a few times over.
_STARTS, _STEPS, _GENERATIONS, _PARENTS, _CHILDREN = 12, 12, 4, 5, 4
# A path is fitted at the scale at which it has about this radius, and varied by this many pixels.
_RADIUS, _VARIATION = 9.5, 3.5
# Lags below this many pixels say more about the scene than about the blur.
_SHORT_LAG = 3.0
# In cycles a pixel: noise rules above the first, and upright and level lines of the scene within
# the second of the axes.
_BAND, _AXIS = 0.28, 0.025
# No zero of a kernel's spectrum shows deeper than this share of its peak.
_FLOOR = 0.003
# The terms of a polynomial in the root of the frequency, for any smooth, round spectrum.
_TERMS = 3
# Paths whose cepstra have a larger cosine than this count as one.
_ALIKE = 0.85
# Cepstra are taken from so many patches, at the levels where the picture has at most this side.
_PATCHES, _LARGEST_SIDE = 5, 1200

Cepstra = dict[float, Tensor]


def cepstra_of(photo: Photograph) -> Cepstra:
    """A unit vector for each reduction. A few tall peaks, as of a fence, are cut."""

    def at(reduction: float) -> Tensor:
        return Patches(photo.patches(reduction, 8 * RADIUS, _PATCHES)[None]).cepstrum[0, 0]

    finest = min(max(0, math.ceil(math.log(photo.side / _LARGEST_SIDE, STEP))), photo.first_level)
    reductions = [STEP**level for level in range(finest, photo.first_level + 1)]
    lags = torch.stack(list(in_parallel(at, reductions, allowed_threads()))).cpu()
    weighted = _weighted(_on_grid(rfft2(lags).real, (4 * RADIUS,) * 2))
    most = 3 * weighted.std(1, keepdim=True)
    return dict(zip(reductions, normalize(weighted.clamp(-most, most)), strict=True))


def match(pictures: Cepstra, kernel: Tensor, reduction: float) -> float:
    """The mean cosine between the cepstra of a kernel for that reduction, and the picture's.

    At one scale alone, a part of the right path fits about as well as all of it.
    """
    own = (_cepstra(shapes.zoomed(kernel, reduction / each)[None])[0] for each in pictures)
    return sum(float(a @ b) for a, b in zip(own, pictures.values(), strict=True)) / len(pictures)


def _on_grid(log_power: Tensor, shape: tuple[int, int]) -> Tensor:
    """On the common grid, without the lags that are too long for it."""
    if shape == (_GRID, _GRID):
        return log_power
    near = fftfreq(_GRID, 1 / _GRID).round().long()
    resampled: Tensor = rfft2(irfft2(log_power, shape)[:, near][:, :, near]).real
    return resampled


@torch.inference_mode(False)
@torch.enable_grad()
def fitted_path(pictures: Cepstra) -> Tensor:
    """The kernel at full size of the path with the best `match`."""
    reductions = torch.tensor(list(pictures), dtype=torch.float32)
    targets, (paths, cepstra) = torch.stack(list(pictures.values())), random_paths()
    starts = paths[(targets @ cepstra.T).topk(_STARTS).indices.flatten()]
    starts = _scaled(starts, reductions.repeat_interleave(_STARTS))
    rng, best, matches = torch.Generator().manual_seed(0), starts[:0], starts.new_zeros(0)
    for _ in range(1 + _GENERATIONS):
        radii = starts[..., :2].abs().amax((1, 2))
        # Changing the scale now and then frees a path from the local optima of one.
        radii *= 2 ** (torch.rand(len(radii), generator=rng) - 0.5) if len(best) else 1
        scale = (radii[:, None] / reductions / _RADIUS).log().abs().argmin(1)
        fitted = _ascended(_scaled(starts, 1 / reductions[scale]), targets[scale])
        fitted = _centred(_scaled(fitted, reductions[scale]))
        best, matches = torch.cat([best, fitted]), torch.cat([matches, _matches(fitted, pictures)])
        parents = _distinct(best, matches)[:_PARENTS]
        best, matches = best[parents], matches[parents]
        starts = _varied(best.repeat_interleave(_CHILDREN, 0), rng)
    reach = int(best[0, :, :2].abs().max()) + 2
    return shapes.pruned(_drawn(_finer(best[:1], reach // 4 + 1), reach)[0])


def _ascended(paths: Tensor, targets: Tensor) -> Tensor:
    """Gradient ascent on the match of each path with its own cepstrum."""
    spline, knots = _spline(_KNOTS), paths.new_zeros(len(paths), _KNOTS, 3, requires_grad=True)
    adam = Adam([knots])
    for step in range(1, _STEPS + 1):
        cepstra = _cepstra(_drawn(paths + spline @ knots, REACH))
        adam.step(torch.autograd.grad(-(cepstra * targets).sum(), knots), 0.45 * 0.92**step)
    return paths + spline @ knots.detach()


def _matches(paths: Tensor, pictures: Cepstra) -> Tensor:
    """As `match`, but taken as zero where a path is more than twice too long for the grid."""
    total, radii = paths.new_zeros(len(paths)), paths[..., :2].abs().amax((1, 2))
    for reduction, picture in pictures.items():
        for least, reach in ((-1, REACH), (REACH, 2 * REACH + 4)):
            chosen = (radii > least * reduction) & (radii <= reach * reduction)
            if chosen.any():
                reduced = _scaled(paths[chosen], paths.new_tensor(1 / reduction))
                total[chosen] += _cepstra(_drawn(_finer(reduced, 2), reach)) @ picture
    return total / len(pictures)


def _distinct(paths: Tensor, matches: Tensor) -> list[int]:
    """The indices of the paths, best first, without those that are like a better one."""
    radius = paths[matches.argmax(), :, :2].abs().max()
    cepstra = _cepstra(_drawn(_scaled(paths, _RADIUS / radius.clamp_min(_RADIUS)), REACH))
    is_alike, kept = (cepstra @ cepstra.T > _ALIKE).tolist(), list[int]()
    for index in matches.argsort(descending=True, stable=True).tolist():
        if not any(is_alike[index][better] for better in kept):
            kept.append(index)
    return kept


def _varied(paths: Tensor, rng: torch.Generator) -> Tensor:
    """Each path with one end cut off or kept, and a random turn in its place."""
    count, radii = len(paths), paths[..., :2].abs().amax((1, 2))
    backwards = torch.rand(count, 1, 1, generator=rng) < 0.5
    paths = paths.where(backwards, paths.flip(1))
    time = torch.linspace(0, 1, _POINTS, dtype=paths.dtype)
    kept, share = 0.55 + 0.45 * torch.rand(2, count, 1, generator=rng, dtype=paths.dtype)
    share = share.clamp_max(0.85)
    places = ((time / share).clamp_max(1) * kept)[..., None] * (_POINTS - 1)
    paths = (1 - (places - torch.arange(_POINTS)).abs()).clamp_min(0) @ paths
    speeds = _spline(5) @ torch.randn(count, 5, 2, generator=rng, dtype=paths.dtype)
    turn = pad((speeds * (time > share)[..., None]).cumsum(1), (0, 1))
    return _centred(paths + _scaled(turn, radii * _VARIATION / _POINTS))


def _scaled(paths: Tensor, factors: Tensor) -> Tensor:
    return torch.cat([paths[..., :2] * factors.view(-1, 1, 1), paths[..., 2:]], 2)


def _centred(paths: Tensor) -> Tensor:
    return paths - (paths.amax(1, keepdim=True) + paths.amin(1, keepdim=True)) / 2


def _finer(paths: Tensor, factor: int) -> Tensor:
    return interpolate(paths.mT, factor * _POINTS, mode="linear", align_corners=True).mT


@cache
@torch.inference_mode(False)
def random_paths() -> tuple[Tensor, Tensor]:
    """Smooth paths (N, points, 2) with two to six turns, and their cepstra. Always the same."""
    rng, counts = torch.Generator().manual_seed(0), range(3, 8)
    shape = _RANDOM_PATHS // len(counts), 2
    draw = partial(torch.randn, generator=rng, dtype=torch.float32)
    speeds = [_spline(n) @ draw(*shape, n).mT for n in counts]
    paths = _centred(pad(torch.cat(speeds).cumsum(1), (0, 1)))
    radii = 4 + (REACH - 5) * torch.rand(len(paths), generator=rng, dtype=torch.float32)
    paths = _scaled(paths, radii / paths.amax((1, 2)))
    return paths, torch.cat([_cepstra(_drawn(part, REACH)) for part in paths.split(100)])


def _spline(knots: int) -> Tensor:
    """The matrix (points, knots) of cubic interpolation."""
    identity = torch.eye(knots, dtype=torch.float32)[None, None]
    return interpolate(identity, (_POINTS, knots), mode="bicubic", align_corners=True)[0, 0]


def _drawn(paths: Tensor, reach: int) -> Tensor:
    return shapes.drawn(paths[..., :2], reach, (0.3 * paths[..., 2]).softmax(1))


def _cepstra(kernels: Tensor) -> Tensor:
    side = max(_GRID, fast_length(3 * max(kernels.shape[1:]) // 2))
    gain = torch.view_as_real(rfft2(kernels, (side, side))).square()
    log_power = (gain[..., 0] + gain[..., 1] + _floor(side)).log()
    return normalize(_weighted(_on_grid(log_power, (side, side))))


def _weighted(log_power: Tensor) -> Tensor:
    """The half of each cepstrum that its symmetry leaves, weighted by how much it tells."""
    band, lifter, softness = _weights()
    lags: Tensor = (irfft2(log_power * band, (_GRID, _GRID))[:, : _GRID // 2] * lifter).flatten(1)
    return lags - lags @ softness @ softness.T


@cache
@torch.inference_mode(False)
def _weights() -> tuple[Tensor, Tensor, Tensor]:
    """The weights of frequencies and of lags; and an orthonormal basis of smooth, round spectra.

    The lens, the noise and the scene all add such a spectrum, so it is left out of the comparison.
    """
    down, across = fftfreq(_GRID).float()[:, None], rfftfreq(_GRID).float()
    frequency = down.hypot(across)
    band = 1 / (1 + (frequency / _BAND) ** 6)
    for axis in (down, across):
        band = band * (1 - 0.8 * (-((axis / _AXIS) ** 2)).exp())
    lag = _GRID * down[: _GRID // 2].hypot(down.T)
    lifter = lag**2 / (lag**2 + _SHORT_LAG**2) * (lag < _GRID / 2)
    lifter[0] *= 0.3
    lifter[:, 0] *= 0.4
    smooth = (frequency + 0.02).sqrt() ** torch.arange(_TERMS).view(-1, 1, 1)
    lags = (irfft2(smooth * band, (_GRID, _GRID))[:, : _GRID // 2] * lifter).flatten(1)
    return band, lifter, torch.linalg.qr(lags.T).Q


@cache
@torch.inference_mode(False)
def _floor(side: int) -> Tensor:
    squared = fftfreq(side).float()[:, None] ** 2 + rfftfreq(side).float() ** 2
    floor: Tensor = _FLOOR * (0.1 + 16 * squared)
    return floor
