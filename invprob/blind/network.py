"""One learned step of the search for a kernel, which also says how wrong the kernel is.

A U-Net picks the edges that can be trusted from Wiener estimates of the scene. Weighted least
squares on those edges, and the mismatch of the cepstra, each propose a change to the kernel. A
second, small network makes the next kernel from them. The two are trained through the least
squares, as in Schuler, Hirsch, Harmeling and Schölkopf, "Learning to Deblur" (2016).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.fft import irfft2, rfft2
from torch.nn.functional import interpolate, normalize, pixel_shuffle, softplus

from invprob.blind import shapes
from invprob.blind.patches import RADIUS, Patches, compressed, lag_lengths, laplacian, transfer
from invprob.operators.transforms import power
from invprob.support.constants import Constant
from invprob.support.threads import in_chunks
from invprob.support.weights import packaged_network

FORMAT, FILE = "invprob-kernel-network", "kernels.safetensors"
_WIDTHS, _KERNEL_WIDTH = (32, 48, 64), 32
# Each gives one least-squares proposal, as a share of the edges' mean power.
_RIDGES = (0.03, 0.6)
# Weights under this share of the typical one are the network's floor, and not part of the kernel.
_FLOOR = 0.04


class Step(NamedTuple):
    """The next `kernels` (B, h, w), and the slopes of the scene in units of the local contrast.

    `judgement` (B, 3) has the logarithms of two distances from the true kernel, 1.01 − cosine: that
    of the kernel which was given, and that of no blur. Then come the log-odds that light was
    blurred, and not stored values.
    """

    kernels: Tensor
    judgement: Tensor
    slopes: Tensor


class _Block(nn.Module):
    def __init__(self, width: int, dilation: int = 1) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation)
        self.second = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return torch.add(x, self.second(self.first(x).relu_()))


class KernelNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = _WIDTHS
        self.head = nn.Conv2d(13, fine, 4, 2, 1)
        self.fine, self.finish = _Block(fine), _Block(fine)
        self.middle = nn.Sequential(nn.Conv2d(fine, middle, 2, 2), _Block(middle))
        self.coarse = nn.Sequential(nn.Conv2d(middle, coarse, 2, 2), _Block(coarse), _Block(coarse))
        self.from_coarse = nn.Conv2d(coarse, middle, 1)
        self.from_middle = nn.Sequential(_Block(middle), nn.Conv2d(middle, fine, 1))
        self.tail, self.summary = nn.Conv2d(fine, 4 * 6, 1), nn.Conv2d(coarse, coarse + 1, 1)
        self.kernel_head = nn.Conv2d(9, _KERNEL_WIDTH, 3, padding=1)
        self.kernel_first = _Block(_KERNEL_WIDTH, 2)
        self.context = nn.Sequential(nn.Linear(coarse + 2 * _KERNEL_WIDTH + 10, 96), nn.ReLU())
        self.modulation, self.judge = nn.Linear(96, 2 * _KERNEL_WIDTH), nn.Linear(96, 3)
        self.kernel_last = nn.Sequential(_Block(_KERNEL_WIDTH, 4), _Block(_KERNEL_WIDTH))
        self.kernel_tail = nn.Conv2d(_KERNEL_WIDTH, 1, 3, padding=1)

    def forward(self, patches: Patches, kernels: Tensor, bfloat16: bool = False) -> Step:
        """`bfloat16` applies to the layers alone."""
        blur = patches.transfer(kernels)
        slopes, brightness = patches.deconvolved(blur)
        slopes = slopes / patches.contrast
        inputs = [patches.fixed, compressed(slopes.flatten(1, 2) / 2), compressed(brightness)]
        with torch.autocast("cpu", torch.bfloat16, bfloat16):
            maps, summary = self._edges(_channels_last(torch.cat(inputs, 1)))
        change, shares = maps.float().contiguous().split([2, 4], 1)
        kept, chosen, trust = shares.sigmoid().split([1, 1, 2], 1)
        scene = 2 * (kept[:, None] * slopes + change[:, None])
        by_edges, misfit = _least_squares(patches, blur, scene * chosen[:, None], trust)
        by_cepstrum, match = _by_cepstrum(patches, kernels)

        # In units of the kernel's typical weight, a long trail looks like a short one.
        unit = kernels.square().sum((1, 2))[:, None, None, None]
        given, changes = kernels[:, None] / unit, torch.cat([by_edges, by_cepstrum], 1) / unit
        planes = compressed(torch.cat([given, given.sqrt(), changes], 1))
        log_unit = unit.log()[:, 0, 0] / 3
        sizes = planes[:, 2:6:2].square().sum((2, 3)).log1p() / 3 + log_unit
        pooled, peak = _pooled(summary.float(), patches.count), given.amax((2, 3)).log()
        facts = torch.cat([pooled, misfit, match, sizes, log_unit, peak], 1)
        with torch.autocast("cpu", torch.bfloat16, bfloat16):
            update, judgement = self._kernel(torch.cat([planes, torch.ones_like(given)], 1), facts)
        moved = given + changes[:, 1:4:2].mean(1, keepdim=True) / 2 + update.float()
        moved = softplus(moved[:, 0] - 0.3, 8) + 1e-12
        return Step(moved / moved.sum((1, 2), keepdim=True), judgement.float(), scene[:, 0])

    def _edges(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        fine = self.fine(self.head(inputs))
        middle = self.middle(fine)
        coarse = self.coarse(middle)
        middle = middle + interpolate(self.from_coarse(coarse), scale_factor=2)
        fine = self.finish(fine + interpolate(self.from_middle(middle), scale_factor=2))
        return pixel_shuffle(self.tail(fine), 2), self.summary(coarse)

    def _kernel(self, planes: Tensor, facts: Tensor) -> tuple[Tensor, Tensor]:
        x, given = self.kernel_first(self.kernel_head(_channels_last(planes))), planes[:, :1]
        along = (x * given).sum((2, 3)) / given.sum((2, 3))
        context = self.context(torch.cat([4 * x.relu().mean((2, 3)), along, facts], 1))
        gain, offset = self.modulation(context)[..., None, None].chunk(2, 1)
        return self.kernel_tail(self.kernel_last(x * (1 + gain) + offset)), self.judge(context)


def _channels_last(planes: Tensor) -> Tensor:
    return planes.contiguous(memory_format=torch.channels_last)


def _pooled(summary: Tensor, count: int) -> Tensor:
    """Over all places of each kernel's `count` patches, weighted by the last channel."""
    places = torch.unflatten(summary, 0, (-1, count)).movedim(2, 1).flatten(2)
    return (places[:, :-1].relu() * places[:, -1:].softmax(2)).sum(2)


def _least_squares(
    patches: Patches, blur: Tensor, edges: Tensor, trust: Tensor
) -> tuple[Tensor, Tensor]:
    """Changes to the kernel (B, 4, h, w), for each light and ridge; and the misfit in each."""
    (height, width), grid = patches.size, patches.grid
    weight = trust[:, :, None] * patches.weight[:, None]
    spectra = rfft2(edges * patches.contrast, grid)
    predicted = irfft2(spectra * blur[:, None], grid)[..., :height, :width]
    residual = (patches.slopes - predicted) / patches.contrast * weight
    descent = (spectra.conj() * rfft2(residual * (weight / patches.contrast), grid)).sum(2)
    curvature = rfft2(edges * weight, grid)
    curvature = (curvature * curvature.conj()).sum(2)
    descent, curvature = map(patches.correlation, map(patches.summed, (descent, curvature)))
    scale = curvature[..., :1, :1].mean(1, keepdim=True) + 1e-3
    lags = lag_lengths((patches.lags, patches.lags), blur.device)
    window = (-(lags / (0.75 * patches.radius)).square() / 2).exp()
    curvature = rfft2(curvature * window / scale).real.clamp_min(0)
    descent = rfft2(descent * (lags <= 1.5 * patches.radius) / scale)
    changes = torch.stack([descent / (curvature + ridge) for ridge in _RIDGES], 2).flatten(1, 2)
    misfit = patches.summed(residual.square().sum((2, 3, 4))) / scale[:, :, 0, 0]
    return _centred(irfft2(changes)), (misfit + 1e-3).log() / 2


def _by_cepstrum(patches: Patches, kernels: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss–Newton's change (B, 2, h, w) towards the cepstrum in each light, and the match."""
    square = patches.lags, patches.lags
    lags, curvature = lag_lengths(square, kernels.device), laplacian(square, kernels.device)
    blur, lifter = transfer(kernels, square)[:, None], lags.square() / (lags.square() + 9)
    floor, band = 0.0004 + 0.002 * curvature, 1 / (1 + (curvature / 2.5) ** 3)
    own = irfft2((power(blur) + floor).log() * band) * lifter
    seen = irfft2(rfft2(patches.cepstrum) * band) * lifter
    change = irfft2(blur * rfft2(seen - own).real / 2)
    own, seen = own.flatten(2), seen.flatten(2)
    cosine = (normalize(own, dim=2) * normalize(seen, dim=2)).sum(2)
    return 2 * _centred(change), torch.cat([3 * cosine, 2 * seen.norm(dim=2)], 1)


def _centred(periodic: Tensor) -> Tensor:
    radius = periodic.shape[-1] // 4
    return periodic.roll((radius, radius), (-2, -1))[..., : 2 * radius + 1, : 2 * radius + 1]


def improved(
    layers: Tensor, starts: list[Tensor], steps: int, radius: int = RADIUS
) -> list[tuple[Tensor, list[float]]]:
    """Each kernel after so many steps on its own `layers`, and the last `Step.judgement`."""
    network = packaged_network(KernelNetwork, FILE, FORMAT, layers.device)

    def run(layers: Tensor, kernels: Tensor) -> Tensor:
        patches = Patches(layers, radius)
        for _ in range(steps):
            kernels, judgement, _ = network(patches, shapes.boxed(kernels, radius))
            kernels = shapes.thresholded(kernels, _FLOOR)
        distances = judgement[:, :2].clamp(math.log(0.01), 0)
        return torch.cat([distances, judgement[:, 2:], kernels.flatten(1)], 1)

    kernels = Constant(shapes.stacked(starts)).like(layers)
    rows = in_chunks(run, 4 // layers.shape[1], layers, kernels).cpu()
    return [(shapes.pruned(row[3:].view(2 * radius + 1, -1)), row[:3].tolist()) for row in rows]
