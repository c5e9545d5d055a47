"""`recover_latent`'s fast mode against plain batched Adam, on the paper's SR protocol."""

import time

import torch
from torch import Tensor

import invprob as ip
from benchmarks.common import DATA, psnr, table

_FACES, _RESTARTS, _ITERATIONS = 3, 10, 2000


def _plain(A: ip.LinearOperator, y: Tensor, generator: torch.nn.Module) -> Tensor:
    starts = torch.randn(_RESTARTS, 100, generator=torch.Generator().manual_seed(0))
    z = starts.repeat(len(y), 1).requires_grad_()
    fidelity = ip.BackProjection(A, y.repeat_interleave(_RESTARTS, 0))
    optimiser = torch.optim.Adam([z], 0.1)
    best, best_z = torch.full((len(z),), torch.inf), z.detach().clone()
    for _ in range(_ITERATIONS):
        optimiser.zero_grad()
        value = fidelity(generator(z))
        value.sum().backward()
        improved = value.detach() < best
        best[improved], best_z[improved] = value.detach()[improved], z.detach()[improved]
        optimiser.step()
    winners = best.view(len(y), -1).argmin(1) + _RESTARTS * torch.arange(len(y))
    found: Tensor = generator(best_z[winners])
    return found


def main() -> None:
    x = ip.load_faces([DATA / "faces-test"], _FACES).pixels.contiguous() / 255
    A, generator = ip.Downsample(ip.kernels.gaussian(1.6, 7), (64, 64), 3), ip.load_generator()
    y, start = A(x), time.perf_counter()
    fast = ip.recover_latent(ip.BackProjection(A, y), generator, fast=True).x
    middle = time.perf_counter()
    plain = _plain(A, y, generator)
    quick, slow = middle - start, time.perf_counter() - middle
    rows = [("plain Adam", psnr(plain, x), slow, 1.0), ("fast", psnr(fast, x), quick, slow / quick)]
    table(f"Latent recovery of {_FACES} faces", ("search", "PSNR", "seconds", "speed-up"), rows)
