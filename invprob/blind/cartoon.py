"""Improving and checking a kernel with a cartoon of the scene: flat areas between few, steep edges.

The cartoon x minimises ‖k ∗ x − y‖² + λ‖∇x‖₀ (Xu, Zheng and Jia, 2013). The next kernel is the one
that best turns its edges into the photograph's (Cho and Lee, 2009).
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import avg_pool2d, pad

from invprob.blind import shapes
from invprob.blind.patches import lag_lengths, laplacian, padded_periodically, transfer
from invprob.blind.photograph import noise_deviation
from invprob.operators.transforms import fast_length, power
from invprob.support.constants import Constant
from invprob.support.threads import allowed_threads, in_chunks, in_parallel

_STEPS_BETWEEN_FILLS, _FISTA_STEPS, _FOR_RINGING = 3, 15, 0.4
# A cartoon has less contrast than the scene, so a kernel's weights may add up to a little over 1.
_MOST_MASS = 1.1


class Continuation(NamedTuple):
    """A squared slope is an edge above a threshold that falls from `first` to `last` in `steps`.

    It is shrunk by `softness` times the threshold. `crispness` weighs the misfit of the slopes
    against that of the pixels, which keeps thin strokes such as text.
    """

    first: float
    last: float
    steps: int
    softness: float
    crispness: float


# These are for slopes whose mean square is 1, and were chosen on simulated shakes.
_TO_REFINE, _TO_CHECK = Continuation(50, 0.15, 9, 0.5, 0.4), Continuation(100, 0.1, 9, 0.3, 0)
# λ in each round, and the least squared slope of the cartoon that counts as an edge.
_L0_WEIGHTS, _WEAKEST_EDGE = np.geomspace(0.4, 0.1, 8).tolist(), 0.1
# The weight of the cartoon's own variance, which keeps a kernel from collapsing to a point.
_DOUBT = 0.01
# The kernel moves this many times as far as the fit asks, under these penalties.
_OVERSHOOT, _RIDGE, _SPARSITY = 2.0, 0.03, 0.003
# As in `shapes.thresholded` and `shapes.pruned`.
_FLOOR, _ISLAND = 0.03, 0.02


class Canvas:
    """Grey `patches` on a periodic grid, where a kernel of radius `reach` does not wrap around.

    `planes` (N, 3, H, W) are the pixels, scaled so that their slopes have a mean square of 1, and
    where they are known and unclipped. `noise` is its share of that mean square.
    """

    def __init__(self, patches: Tensor, is_linear: bool, reach: int) -> None:
        grey, known = patches.narrow(1, int(is_linear), 1), (patches[:, 2:3] > 0.5).float()
        slopes = grey.diff(dim=2) * known[..., 1:, :], grey.diff(dim=3) * known[..., 1:]
        energy = (slopes[0].square().sum() + slopes[1].square().sum()) / (2 * known.sum() + 1)
        grey, (height, width) = (grey - grey.mean()) / (energy.sqrt() + 1e-12), grey.shape[2:]
        self.grid = fast_length(height + 2 * reach + 2), fast_length(width + 2 * reach + 2)
        masks = torch.cat([known, patches[:, 3:] > 0.8], 1)
        masks = pad(masks, (0, self.grid[1] - width, 0, self.grid[0] - height))
        self.planes = torch.cat([padded_periodically(grey, self.grid), masks], 1)
        self.noise = 2 * noise_deviation(grey).square().mean()
        self.laplacian = laplacian(self.grid, grey.device)

    def drawn(
        self, planes: Tensor, blur: Tensor, l0_weight: Tensor | float, schedule: Continuation
    ) -> tuple[Tensor, Tensor]:
        """The cartoon under the spectrum `blur`, and the pixels with their gaps filled from it.

        This is ADMM with a rising penalty. Without the dual variable, as in half-quadratic
        splitting, edges stay soft under a large kernel, and the kernel then collapses to a point.
        """
        blurred, known = planes[:, :1], planes[:, 1:2]
        # Noise must not be drawn as edges.
        weight = 1 + schedule.crispness * (1 - 2 * self.noise).clamp_min(0) * self.laplacian
        gain, adjoint = power(blur) * weight, blur.conj() * weight
        penalty = l0_weight * self.laplacian
        data, thresholds = adjoint * rfft2(blurred), np.geomspace(*schedule[:3]).tolist()
        cartoon = irfft2(data * gain.add(penalty, alpha=1 / thresholds[0]).reciprocal_(), self.grid)
        u = v = torch.zeros_like(cartoon)
        for step, threshold in enumerate(thresholds, 1):
            # The dual (u, v) is the part of the slopes that shrinking removes, in units of `cut`.
            cut = schedule.softness * threshold
            across = cartoon.roll(-1, 3).sub_(cartoon).add_(u, alpha=cut)
            down = cartoon.roll(-1, 2).sub_(cartoon).add_(v, alpha=cut)
            share = (across * across).addcmul_(down, down).clamp_min_(cut).reciprocal_()
            u, v = across * share, down * share
            across, down = across.sub_(u, alpha=2 * cut), down.sub_(v, alpha=2 * cut)
            pull = across.roll(1, 3).sub_(across).sub_(down).add_(down.roll(1, 2)).mul_(l0_weight)
            inverse = gain.add(penalty, alpha=1 / threshold).reciprocal_()
            spectrum = data.add(rfft2(pull), alpha=1 / threshold).mul_(inverse)
            cartoon = irfft2(spectrum, self.grid)
            if step % _STEPS_BETWEEN_FILLS == 0:
                blurred = irfft2(spectrum.mul_(blur), self.grid).lerp_(blurred, known)
                data = adjoint * rfft2(blurred) if step < schedule.steps else data
        return cartoon, blurred


def refined(patches: Tensor, is_linear: bool, kernel: Tensor) -> Tensor:
    """A better kernel, which may have grown by two pixels on each side."""
    kernel = pad(shapes.pruned(kernel, 0, min(patches.shape[2:]) // 3 - 2), (2, 2, 2, 2))
    canvas = Canvas(patches, is_linear, shapes.radius(kernel))
    kernel = Constant(kernel).like(patches)

    def normal_equations(blur: Tensor, l0_weight: Tensor, planes: Tensor) -> Tensor:
        cartoon, planes[:, :1] = canvas.drawn(planes, blur, l0_weight, _TO_REFINE)
        slopes = gradient(cartoon)
        edges = rfft2(slopes.mul_(squared_length(slopes).gt_(_WEAKEST_EDGE)))
        residual = gradient(planes[:, :1]).sub_(irfft2(edges * blur, canvas.grid))
        edges, residual = edges.conj_physical(), rfft2(residual.mul_(planes[:, 1:2]))
        return torch.stack([a[:, 0] + a[:, 1] for a in (edges * edges.conj(), edges * residual)], 1)

    for weight in _L0_WEIGHTS:
        blur, l0_weight = transfer(kernel, canvas.grid), weight + 2 * canvas.noise
        sums = in_chunks(partial(normal_equations, blur, l0_weight), 1, canvas.planes).sum(0)
        penalty = l0_weight * canvas.laplacian
        doubt = _DOUBT * canvas.planes[:, 1].sum() * penalty / (power(blur) + 0.01 * penalty)
        curvature, descent = irfft2(sums + torch.stack([doubt, -doubt * blur]), canvas.grid)
        fitted = fit(kernel, curvature, descent)
        kernel = shapes.thresholded(kernel.lerp(fitted, _OVERSHOOT).clamp_min_(0), _FLOOR)
    return shapes.pruned(kernel.cpu(), _ISLAND)


def fit(kernel: Tensor, curvature: Tensor, descent: Tensor, caution: float = 1.0) -> Tensor:
    """FISTA over k ≥ 0 on ½dᵀ(curvature ∗ d) − descentᵀd + ½·ridge·‖k‖², where d = k − kernel.

    `curvature` and `descent` are periodic, with the origin at index 0. `caution` scales the ridge,
    and the cost of each weight.
    """
    (height, width), scale = kernel.shape, curvature[0, 0] + 1e-20
    grid = fast_length(2 * height - 1), fast_length(2 * width - 1)
    taps = curvature.roll((height - 1, width - 1), (0, 1))[: 2 * height - 1, : 2 * width - 1]
    hessian = transfer(taps / scale, grid) + caution * _RIDGE
    # A weight costs more where its neighbours are small, which favours a connected trail.
    nearby = avg_pool2d(kernel[None], 3, 1, 1)[0]
    cost = shapes.typical_weight(kernel) / (nearby / shapes.typical_weight(nearby) + 0.1)
    slope = descent.roll((height // 2, width // 2), (0, 1))[:height, :width] / scale
    slope = slope - caution * _SPARSITY * cost - caution * _RIDGE * kernel
    step = 1 / (hessian.abs().max() + 1e-20)
    fitted = ahead = kernel
    for count in range(_FISTA_STEPS):
        curved = irfft2(rfft2(ahead - kernel, grid) * hessian, grid)[:height, :width]
        moved = ahead.addcmul(slope - curved, step).relu_()
        moved = moved.sub_((moved.sum() - _MOST_MASS).relu_() / (moved.sign().sum() + 1e-9)).relu_()
        ahead, fitted = fitted.lerp(moved, 1 + count / (count + 3)), moved
    return (fitted + 1e-9 * kernel) / (fitted.sum() + 1e-9)


def evidence(patches: Tensor, is_linear: bool, kernels: list[Tensor]) -> Tensor:
    """How much simpler each kernel makes the scene than no blur does, as a logarithm.

    The cost is that of the best cartoon, and of the ringing that deconvolution leaves. The right
    kernel gains about 0.1 to 0.5, and a wrong one usually loses.
    """
    stack = Constant(shapes.stacked([shapes.point(), *kernels])).like(patches)
    canvas = Canvas(patches, is_linear, shapes.radius(stack))
    weight = canvas.planes[:, 2:] + 1e-6 * canvas.planes[:, 1:2]
    weight = weight / (weight.sum() + 1e-20)

    def cost(kernel: Tensor) -> Tensor:
        blur = transfer(kernel, canvas.grid)
        cartoon, blurred = canvas.drawn(canvas.planes, blur, 1.0, _TO_CHECK)
        misfit = (blurred - irfft2(rfft2(cartoon) * blur, canvas.grid)).square()
        edges = (10 * squared_length(gradient(cartoon))).clamp_max(1)
        drawing = (((misfit + edges) * weight).sum() + 1e-9).log()
        return torch.add(drawing, _FOR_RINGING * _ringing(canvas, blurred, blur, weight))

    costs = torch.stack(list(in_parallel(cost, stack.unbind(), allowed_threads())))
    return costs[0] - costs[1:]


def _ringing(canvas: Canvas, blurred: Tensor, blur: Tensor, weight: Tensor) -> Tensor:
    """The negative log-likelihood of the deconvolved slopes, under a variance that varies.

    A wrong kernel spreads each edge over the flat areas beside it. The broad shape of the spectrum
    is flattened first, because it says as much about the scene as about the blur.
    """
    gain, grid = power(blur), canvas.grid
    inverse = (gain + 0.003 * canvas.laplacian).rsqrt()
    spectrum = rfft2(blurred) * blur.conj() * (inverse * (gain + 1e-12).rsqrt())
    correlation = irfft2(power(spectrum).sum((0, 1)) * canvas.laplacian, grid)
    window = (-lag_lengths(grid, blur.device).square() / 4).clamp_min(-30).exp()
    flattening = rfft2(correlation * window).real.clamp_min(1e-6).rsqrt()
    energy = squared_length(gradient(irfft2(spectrum * flattening, grid)))
    for dim in (2, 3):
        energy = energy.lerp(energy.roll(1, dim).lerp(energy.roll(-1, dim), 0.5), 0.5)
    variance = energy + 0.01 * (energy * weight).sum() + 1e-20
    return torch.sum(variance.log() * weight) - 2 * torch.log(inverse * flattening).mean()


def gradient(image: Tensor) -> Tensor:
    """Periodic differences across and down, as two channels."""
    return torch.cat([image.roll(-1, 3), image.roll(-1, 2)], 1).sub_(image)


def squared_length(slopes: Tensor) -> Tensor:
    across, down = slopes.chunk(2, 1)
    return (across * across).addcmul_(down, down)
