"""Training through five iterations: the cost of a step, and what back-projection learns."""

import copy
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

import invprob as ip
from benchmarks.common import DATA, from_picture, images, levin, noisy, psnr, race, table

_SHAPE, _ITERATIONS, _BATCH, _SECONDS = (48, 48), 5, 8, 20


class _Denoiser(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        first, second, last = (nn.Conv2d(*n, 3, padding=1) for n in ((1, 16), (16, 16), (16, 1)))
        self.layers = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last)

    def forward(self, z: Tensor, sigma: object = None) -> Any:
        return z - 0.1 * self.layers(z - 0.5)


def _unrolled(
    A: ip.LinearOperator, eps: float | None, prior: Any, y: Tensor, x0: Tensor, gains: Tensor
) -> Tensor:
    """With no `eps` it is least squares. `gains` are the logarithms of the steps' factors."""
    term = ip.BackProjection(A, y, eps, gram_steps=2) if eps else ip.LeastSquares(A, y)
    steps = list(gains.exp() / (1 if eps else A.norm() ** 2))
    return ip.ista(term, prior, 0.0, x0, _ITERATIONS, step=steps, differentiable=True).x


def _by_deepinv(physics: Any, eps: float, prior: Any, y: Tensor, x: Tensor) -> Tensor:
    """The same step on the data: its `prox_l2` is x − A†ε(Ax − y)."""
    for _ in range(_ITERATIONS):
        x = prior(physics.prox_l2(x, y, 1 / eps))
    return x


def _step(solve: Callable[[], Tensor], x: Tensor) -> None:
    torch.autograd.backward((solve() - x).square().mean())


def _costs() -> Iterator[Sequence[object]]:
    from deepinv import physics

    shape, kernel, prior = (64, 64), levin(5).float(), _Denoiser()
    x = torch.cat([image[..., 64:128, 64:128] for image in images("classics").values()])
    theirs = kernel[None, None]
    problems = {
        "circular blur": (ip.Blur(kernel, shape), physics.BlurFFT((1, *shape), theirs), 0.01),
        "unknown borders": (ip.Blur(kernel, shape, "valid"), physics.Blur(theirs, "valid"), 0.01),
        "CT, 30 views": (
            ip.Radon(shape, 6 * np.arange(30)),
            physics.Tomography(30, 64, normalize=False),
            20,
        ),
    }
    for name, (A, peer, eps) in problems.items():
        rest = prior, A(x), 0 * x, torch.zeros(_ITERATIONS)
        solves = {
            "bp": partial(_unrolled, A, eps, *rest),
            "ls": partial(_unrolled, A, None, *rest),
            "peer": partial(_by_deepinv, peer, eps, prior, peer.A(x), 0 * x),
        }
        bp, ls, other = race({k: partial(_step, s, x) for k, s in solves.items()}, 3).values()
        yield name, 1000 * bp, bp / ls, other / bp


def _squares(pictures: Sequence[Tensor]) -> Tensor:
    side = _SHAPE[0]
    cut = (x.unfold(2, side, side).unfold(3, side, side) for x in pictures)
    return torch.cat([each.reshape(-1, 1, *_SHAPE) for each in cut])


def _learning() -> Iterator[Sequence[object]]:
    paths = sorted((DATA / "train" / "cid22").iterdir())[:100]
    training = _squares([from_picture(Image.open(path).convert("L").reduce(2)) for path in paths])
    test = _squares(list(images("set12").values()))[::3]
    reduction = ip.Downsample(ip.kernels.bicubic(3), _SHAPE, 3, "reflect")
    scanner = ip.Radon(_SHAPE, 6 * np.arange(30))
    problems: dict[str, tuple[ip.LinearOperator, Callable[[Tensor], Tensor], float, float]] = {
        "upscaling by 3": (reduction, lambda y: 9 * reduction.adjoint(y), 1, 1e-3),
        "CT, 30 views": (scanner, scanner.fbp, 25, 20),
    }
    first = nn.ModuleList(_Denoiser() for _ in range(_ITERATIONS))
    for name, (A, start, sigma, loading) in problems.items():
        observed, scores = noisy(A(test), sigma), []
        for eps in (None, loading):
            priors, gains = copy.deepcopy(first), nn.Parameter(torch.zeros(_ITERATIONS))
            groups: Any = [{"params": priors.parameters()}, {"params": [gains]}]
            optimiser, began, steps = torch.optim.Adam(groups), time.process_time(), 0
            while (left := 1 - (time.process_time() - began) / _SECONDS) > 0:
                for group, rate in zip(optimiser.param_groups, (4e-3, 2e-2), strict=True):
                    group["lr"] = rate * left
                x = training[np.random.default_rng(steps).choice(len(training), _BATCH)]
                y, steps = noisy(A(x), sigma, steps + 1), steps + 1
                optimiser.zero_grad()
                _step(partial(_unrolled, A, eps, priors, y, start(y), gains), x)
                optimiser.step()
            found = _unrolled(A, eps, priors, observed, start(observed), gains).detach()
            scores += [psnr(found, test), steps]
        yield name, psnr(start(observed), test), *scores


def main() -> None:
    torch.manual_seed(0)
    header = ["operator", "BP, ms", "over LS", "speed over deepinv"]
    table("One training step on 8 pictures of 64²", header, _costs())
    header = ["problem", "start, dB", "LS, dB", "steps", "BP, dB", "steps"]
    table(f"After {_SECONDS} processor seconds of training", header, _learning())
