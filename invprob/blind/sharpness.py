"""The features by which a picture is judged sharp, before any kernel is sought.

A sharp scene looks alike at every scale, so its slopes are about as steep as those of a much
smaller copy. Blur flattens the first and hardly changes the second.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from invprob.blind import paths, shapes
from invprob.blind.network import improved
from invprob.blind.photograph import LEAST_SIDE, Photograph, noise_deviation
from invprob.support.statistics import block_means
from invprob.support.threads import in_chunks

_COARSER = 6
_MARGIN = 2 * _COARSER - 1
# Few lenses are sharp to the pixel on a larger sensor, so sharpness is judged at about this side.
_VIEWING_SIDE = 2500
# This share of the usual contrast is still twice what noise alone leaves at the coarser scale.
_FAINT_DETAIL = 0.25
_QUANTILES, _SQUARES = (0.15, 0.5, 0.85, 0.97), 12


def sharpness_features(photo: Photograph, cepstra: paths.Cepstra) -> dict[str, float] | None:
    """What tells a sharp picture from a blurred one with no kernel; None if it has no edges."""
    most = min(photo.shape) / LEAST_SIDE
    viewing = max(1, min(round(photo.side / _VIEWING_SIDE), int(most)))
    # Edges under a wide blur and much noise show only in a small copy, and texture has none.
    copies = [photo.reduced(max(1, min(n, most))) for n in (viewing, 2 * viewing, photo.side / 128)]
    ratios, strengths = zip(*map(_slope_ratios, copies), strict=True)
    least = 1 if max(each.max() for each in strengths) > 1 else _FAINT_DETAIL**2
    if max(each.max() for each in strengths) <= least:
        return None
    matches = (torch.stack(list(cepstra.values())) @ paths.random_paths()[1].T).amax(1)
    grey, _, known, unclipped = copies[2][0].cpu()
    return {
        **_summary(ratios[0][strengths[0] > least], "fine"),
        **_summary(ratios[1][strengths[1] > least], "halved"),
        **_judged(photo, viewing),
        # The trails of lights are as steep as any sharp detail, but show in the cepstrum.
        "best path match": float(matches.max()),
        "mean path match": float(matches.mean()),
        "clipped": math.log(max(1 - float(unclipped.sum() / known.sum()), 0) + 1e-3),
        "brightness": float((grey.median() / grey.max().clamp_min(1e-6)).clamp(0, 1).sqrt()),
    }


def _judged(photo: Photograph, reduction: float) -> dict[str, float]:
    """How far from no blur the kernel network finds some squares, and how noisy they are."""
    side = min(64, int(min(photo.shape) / reduction))
    squares = photo.squares(reduction, side, _SQUARES, 1.5 * side)[0]
    found = improved(squares[:, None], [shapes.point()] * _SQUARES, 1, 8)
    ranked, grey = sorted(unblurred for _, (_, unblurred, _) in found), squares[:, :1]
    noise, slopes = torch.stack([noise_deviation(grey).mean(), grey.diff().std()]).cpu() + 1e-4
    levels = {"noise": math.log(noise), "slopes": math.log(slopes)}
    return {f"unblurred {i}": ranked[i] for i in (0, 2, 5, 9)} | levels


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


def _slope_ratios(layers: Tensor) -> tuple[Tensor, Tensor]:
    """For tiles that overlap by half: the least and the greatest ratio over directions (N, 2).

    Also returns how strong their coarse slopes are, where 1 is enough to count as detail.
    """
    grey, sides = layers[:, :1], layers.shape[2:]
    half = min(max(LEAST_SIDE, max(sides) // 24), min(sides) - 2 * _COARSER) // 2
    bands = layers[0].unfold(1, half + _MARGIN, half).permute(1, 0, 3, 2)
    at_once = 2**17 // (half * sides[1])
    means = in_chunks(lambda part: block_means(_products(part), half), at_once, bands)
    means = avg_pool2d(means.transpose(0, 2), 2, 1).flatten(2)[0]
    noise = noise_deviation(grey)[0, 0]
    least = (0.012 * (grey.max() - grey.min())).maximum(2 * noise).clamp_min(1e-4).square()
    means[1:4:2] -= noise**2 * means[0]
    tensors = (means / least).cpu().double()[[1, 2, 2, 3, 4, 5, 5, 6]].T.reshape(-1, 2, 2, 2)
    strengths, axes = torch.linalg.eigh(tensors[:, 1])
    whitening = axes * strengths.clamp_min(1e-9).rsqrt()[:, None]
    ratios = torch.linalg.eigvalsh(whitening.mT @ tensors[:, 0] @ whitening).clamp_min(0).sqrt()
    return ratios, strengths[:, 0] * (strengths[:, 0] > 0.03 * strengths[:, 1])


def _box(planes: Tensor, side: int) -> Tensor:
    """The mean of every square of `side` that lies inside."""
    for dim in (2, 3):
        first, *others = planes.unfold(dim, side, 1).unbind(-1)
        planes = sum(others, first)
    return planes / side**2


def _products(layers: Tensor) -> Tensor:
    """Which pixels count; and the structure tensor's three entries, fine and then coarse."""
    grey, inner, near = layers[:, :1], slice(_COARSER - 1, 1 - _COARSER), slice(4, -3)
    # The outline of a clipped light is steep however blurred the light is.
    planes = [weight := (_box(layers[:, 3:, near, near], 5) > 0.99).float()]
    for plane, step in ((grey[..., inner, inner], 1), (_box(grey, _COARSER), _COARSER)):
        falling = (plane[..., step:, step:] - plane[..., :-step, :-step]).mul_(weight) / 2**0.5
        rising = (plane[..., :-step, step:] - plane[..., step:, :-step]).mul_(weight) / 2**0.5
        planes += [falling * falling, falling * rising, rising * rising]
    return torch.cat(planes, 1)
