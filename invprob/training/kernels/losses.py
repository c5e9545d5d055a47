"""How far kernels are from the true ones. A shift cannot be told from a picture, so it is free."""

import math

import torch
from torch import Tensor
from torch.fft import fft2, fftfreq, ifft2
from torch.nn.functional import binary_cross_entropy_with_logits, pad, smooth_l1_loss

from invprob.blind.network import Step
from invprob.blind.patches import Patches, compressed

# Kernels are compared on a periodic square of this side.
GRID = 64
# The truth has this margin around the patch, so that it can be shifted.
MARGIN = 16

# Kernels are compared after Gaussians of these deviations: one for detail, and one for the whole.
_FINE, _COARSE = 0.5, 1.8
_FOR_JUDGEMENT, _FOR_SLOPES = 1.0, 4.0


def cosines(kernels: Tensor, true: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At the two scales, for centred kernels (B, h, w); and the shifts (B, 2) that align them."""
    own, other = _spectra(kernels), _spectra(true)
    frequencies = fftfreq(GRID)
    squared = (2 * math.pi) ** 2 * (frequencies.square()[:, None] + frequencies.square())
    filters = [(-(width**2) * squared).clamp_min(-40).exp() for width in (_FINE, _COARSE)]
    cross = own * other.conj()

    def waves(shifts: Tensor) -> Tensor:
        return torch.exp(2j * math.pi * shifts[..., None] * frequencies)

    with torch.no_grad():
        weighted = cross * (filters[0] + filters[1])
        peak, nearby = ifft2(weighted).real.flatten(1).argmax(1), torch.linspace(-0.6, 0.6, 13)
        rows, columns = (
            ((at + GRID // 2) % GRID - GRID // 2)[:, None] + nearby
            for at in (peak // GRID, peak % GRID)
        )
        best = (waves(rows) @ weighted @ waves(columns).mT).real.flatten(1).argmax(1)[:, None]
        shifts = torch.cat([rows.gather(1, best // 13), columns.gather(1, best % 13)], 1)
    product = (cross * waves(shifts[:, 0])[:, :, None] * waves(shifts[:, 1])[:, None]).real
    powers = [torch.view_as_real(each).square().sum(-1) for each in (own, other)]
    fine, coarse = (
        (product * f).sum((1, 2))
        / ((powers[0] * f).sum((1, 2)) * (powers[1] * f).sum((1, 2))).sqrt()
        for f in filters
    )
    return fine, coarse, shifts


def loss(
    step: Step, patches: Patches, given: Tensor, true: Tensor, truth: Tensor, is_linear: Tensor
) -> tuple[Tensor, Tensor]:
    """The loss, and the new kernels' cosines."""
    fine, coarse, _ = cosines(step.kernels, true)
    before, _, shifts = cosines(given, true)
    unblurred, _, _ = cosines(given.new_ones(len(given), 1, 1), true)
    distances = (1.01 - torch.stack([before, unblurred], 1)).log()
    judging = smooth_l1_loss(step.judgement[:, :2], distances, beta=0.5)
    judging += 0.7 * binary_cross_entropy_with_logits(step.judgement[:, 2], is_linear)
    # The sharp slopes teach the U-Net far more in each step than the kernel alone could.
    down, across = (
        (2j * math.pi * shifts[:, axis, None] * fftfreq(truth.shape[2 + axis])).exp()
        for axis in (0, 1)
    )
    moved = ifft2(fft2(truth) * (down[:, :, None] * across[:, None])[:, None]).real
    wanted = patches.slopes_of(moved[..., MARGIN:, MARGIN:])[:, 0] / patches.contrast[:, 0]
    errors = (compressed(step.slopes / 2) - compressed(wanted / 2)).square().add(0.01).sqrt()
    drawing = ((errors * patches.weight).mean((1, 2, 3)) * before.square()).mean()
    finding = ((1.015 - fine).log() + 0.5 * (1.02 - coarse).log()).mean()
    return finding + _FOR_JUDGEMENT * judging + _FOR_SLOPES * drawing, fine.detach()


def _spectra(kernels: Tensor) -> Tensor:
    height, width = kernels.shape[1:]
    placed = pad(kernels, (0, GRID - width, 0, GRID - height))
    spectra: Tensor = fft2(placed.roll((-(height // 2), -(width // 2)), (1, 2)))
    return spectra
