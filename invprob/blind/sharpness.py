"""The features by which a picture is judged sharp, before any kernel is sought.

A sharp scene looks alike at every scale, so its slopes are about as steep as those of a much
smaller copy. Blur flattens the first and hardly changes the second.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from invprob.blind import paths
from invprob.blind.search import LEAST_SIDE
from invprob.blind.views import Photograph, band_height, noise_deviation
from invprob.support.threads import allowed_threads, in_parallel

_COARSER = 6
_MARGIN = 2 * _COARSER - 1
# Few lenses are sharp to the pixel on a larger sensor, so sharpness is judged at about this side.
_VIEWING_SIDE = 2500
# This share of the usual contrast is still twice what noise alone leaves at the coarser scale.
_FAINT_DETAIL = 0.25
_QUANTILES = (0.15, 0.5, 0.85, 0.97)


def sharpness_features(photo: Photograph, cepstra: dict[float, Tensor]) -> dict[str, float] | None:
    """What tells a sharp picture from a blurred one with no kernel; None if it has no edges."""
    most = max(1, min(photo.shape) / LEAST_SIDE)
    viewing = max(1, min(round(photo.side / _VIEWING_SIDE), int(most)))
    copies = [photo.reduced(min(n * viewing, most)) for n in (1, 2)]
    small = photo.reduced(max(1, min(photo.side / 128, most)))
    fine, halved = map(_slope_ratios, copies)
    # Edges under a wide blur and much noise show only in a small copy, and texture has none.
    if not (len(fine) or len(halved) or len(_slope_ratios(small))):
        fine, halved = (_slope_ratios(layers, _FAINT_DETAIL) for layers in copies)
        if not (len(fine) or len(halved)):
            return None
    matches = [paths.best_random_match(picture) for picture in cepstra.values()]
    grey = small[0, 0]
    return {
        **_summary(fine, "fine"),
        **_summary(halved, "halved"),
        # The trails of lights are as steep as any sharp detail, but show in the cepstrum.
        "best path match": max(matches),
        "mean path match": sum(matches) / len(matches),
        "clipped": math.log(photo.clipped_share + 1e-3),
        "brightness": float((grey.median() / grey.max().clamp_min(1e-6)).clamp(0, 1).sqrt()),
    }


def _summary(ratios: Tensor, scale: str) -> dict[str, float]:
    """A ratio is 1/6 under a wide blur, which no tile with detail stands for, and 1 if sharp."""
    ratios = ratios if len(ratios) else ratios.new_full((1, 2), 1 / _COARSER)
    softest, steepest = ratios.clamp(0.1, 2).log().T
    levels = softest.quantile(softest.new_tensor(_QUANTILES)).tolist()
    smear, sharpest = steepest - softest, softest >= levels[2]
    return {
        **{f"{scale} steepness {q}": level for q, level in zip(_QUANTILES, levels, strict=True)},
        f"{scale} smear": float(smear.median()),
        f"{scale} smear where sharpest": float(smear[sharpest].mean()),
    }


def _slope_ratios(layers: Tensor, contrast: float = 1.0) -> Tensor:
    """(N, 2): the least and the greatest ratio over directions, for each tile that has detail."""
    grey, unclipped = layers[:, :1], layers[:, 3:]
    side = min(max(LEAST_SIDE, max(grey.shape[2:]) // 24), min(grey.shape[2:]) - 2 * _COARSER)
    noise = noise_deviation(grey, unclipped > 0.99)
    means = _tile_means(layers, side // 2)
    share, (fine, coarse) = (
        means[:, 0],
        means[:, [1, 2, 2, 3, 4, 5, 5, 6]].view(-1, 2, 2, 2).unbind(1),
    )
    identity = torch.eye(2, dtype=torch.float64)
    fine = fine - noise**2 * share[:, None, None] * identity
    strengths = torch.linalg.eigvalsh(coarse)
    least = max(contrast * max(2 * noise, 0.012 * float(grey.max() - grey.min())), 1e-4) ** 2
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


def _tile_means(layers: Tensor, half: int) -> Tensor:
    """(N, 7): the `_products` over squares of twice this side, which overlap by half."""
    rows, columns = ((side - _MARGIN) // half for side in layers.shape[2:])
    at_once = math.ceil(band_height(layers) / half)

    def of_band(first: int) -> Tensor:
        count = min(at_once, rows - first)
        band = layers[..., first * half : (first + count) * half + _MARGIN, :]
        planes = _products(band[..., : columns * half + _MARGIN])
        means = torch.cat([plane[0].unflatten(1, (count, half)).mean(2) for plane in planes])
        return torch.unflatten(means, 2, (columns, half)).mean(3)

    bands = list(in_parallel(of_band, range(0, rows, at_once), allowed_threads()))
    return avg_pool2d(torch.cat(bands, 1), 2, 1).flatten(1).T.cpu().double()


def _products(layers: Tensor) -> Iterator[Tensor]:
    """Which pixels count; and the structure tensor's three entries, fine and then coarse."""
    grey, inner, near = layers[:, :1], slice(_COARSER - 1, 1 - _COARSER), slice(4, -3)
    # The outline of a clipped light is steep however blurred the light is.
    yield (weight := (_box(layers[:, 3:, near, near], 5) > 0.99).float())
    for plane, step in ((grey[..., inner, inner], 1), (_box(grey, _COARSER), _COARSER)):
        # The weights are 0 or 1, so squaring leaves them as they are.
        falling = (plane[..., step:, step:] - plane[..., :-step, :-step]).mul_(weight)
        rising = (plane[..., :-step, step:] - plane[..., step:, :-step]).mul_(weight)
        for a, b in ((falling, falling), (falling, rising), (rising, rising)):
            yield (a * b).div_(2)
