"""How much more, or less, a picture should be smoothed than a typical one with its noise.

The best β is larger for a plain picture than for a busy one, by up to thirty times. A regression
predicts that factor from the picture's gradients at four scales, measured against the noise.
`benchmarks/fit_smoothness.py` fits it to the PSNR of simulated restorations.
"""

import math

import torch
from torch import Tensor
from torch.fft import fftfreq, rfft2, rfftfreq

from invprob.operators.sampling import Inpainting
from invprob.operators.transforms import power
from invprob.restoration.methods.rules import DEBLUR, INPAINT, UPSCALE, rules_for
from invprob.restoration.model import Observation
from invprob.restoration.steps import Batch, stacked, starts_of
from invprob.support.regression import fitted
from invprob.support.statistics import block_means
from invprob.support.tensors import as_channels
from invprob.support.windows import segments

FILE = "restoration/methods/smoothness.json"
FAMILIES = ("tv", "quadratic", "denoiser")
# The base-2 logarithms of the least and the largest factor.
LEAST, MOST = -2, 3
_SCALES, _SIDE = 4, 160


def beta_factors(batch: Batch, family: str) -> list[float]:
    """For each item, on the rule's β for this family of priors."""
    # With no noise, β only says how gaps are filled, and matters little.
    are_noisy = [item.model.is_noisier_than(item.model.own_grain) for item in batch]
    # Under a blur, a denoiser adapts to the picture better than a factor on its β could.
    adapts = family == "denoiser" and rules_for(batch[0]).learned == DEBLUR.learned
    if adapts or not any(are_noisy) or min(batch[0].y.shape[2:]) < 2**_SCALES:
        return [1.0] * len(batch)
    logarithms = fitted(FILE, "factor").of(features(batch))[:, FAMILIES.index(family)]
    # A camera's noise is known only roughly, and too little smoothing costs more than too much.
    bounds = (0, 1) if batch[0].sensor.noise.profile else (LEAST, MOST)
    factors = (2 ** logarithms.clamp(*bounds)).tolist()
    return [
        factor if is_noisy else 1.0 for factor, is_noisy in zip(factors, are_noisy, strict=True)
    ]


def features(batch: Batch) -> Tensor:
    """(B, F), on the CPU. They do not depend on the picture's units or its size."""
    # The y of a mask has zeros in its gaps, which the rough solution has filled.
    y = (
        starts_of(batch)
        if isinstance(batch[0].degradation.operator, Inpainting)
        else stacked(batch)[0]
    )
    levels = [max(item.sensor.noise.largest, 1e-30) for item in batch]
    y = as_channels(y)
    pieces = y[:, None] if y[0, 0].numel() <= 4 * _SIDE**2 else segments(y, _SIDE)
    pieces, columns = pieces / pieces.new_tensor(levels).view(-1, 1, 1, 1, 1), []
    for _ in range(_SCALES):
        # White noise alone would give this a mean of 1 at every scale.
        energy = (
            pieces.diff(dim=3)[..., 1:].square() + pieces.diff(dim=4)[..., 1:, :].square()
        ).mean(2).flatten(1) / 4
        sizes = energy.sqrt(), energy, energy.log1p(), 1 / (1 + energy / 4)
        columns += [size.mean(1) for size in sizes]
        pieces = 2 * block_means(pieces, 2)
    measured = torch.stack(columns, 1).clamp_min(1e-6).log().cpu().float()
    return torch.cat([measured, torch.tensor(list(map(_of_model, batch)))], 1)


def _of_model(item: Observation) -> list[float]:
    """The noise, the kind of task, the length of its run, and what A passes at each scale."""
    blur, rules, A = item.degradation, rules_for(item), item.degradation.operator
    kernel, scale = getattr(A, "kernel", blur.kernel), getattr(A, "scale", blur.scale)
    gaps = 1 - float(A.mask.mean()) if isinstance(A, Inpainting) else item.gaps
    passed = [0.0] * 2 * _SCALES
    if kernel is not None and scale == 1:
        passed = blur.derived("passed", lambda: _passed(kernel.detach().cpu()))
    kinds = [rules.learned == usual.learned for usual in (DEBLUR, UPSCALE, INPAINT)]
    kinds += [
        item.y.shape[1] > 1,
        blur.kernel_field is not None,
        rules.tv.step > 2 * DEBLUR.tv.step,
    ]
    kinds += [bool(item.sensor.noise.growth)]
    level = math.log(max(item.sensor.noise.largest / blur.gain / item.model.contrast, 1e-6))
    return [level, gaps, math.log(scale), *map(float, kinds), *passed]


def _passed(kernel: Tensor) -> list[float]:
    """Over each octave of frequencies: the log of the mean of |K|², and the mean of its log."""
    side = 2 * max(*kernel.shape[-2:], 32)
    gain = power(rfft2(kernel / kernel.sum((-2, -1), keepdim=True), (side, side))) + 1e-5
    radius = fftfreq(side)[:, None].hypot(rfftfreq(side))
    octaves = [
        gain[..., (radius > top / 2) & (radius <= top)]
        for top in 0.5 ** torch.arange(1, _SCALES + 1)
    ]
    return [float(value) for own in octaves for value in (own.mean().log(), own.log().mean())]
