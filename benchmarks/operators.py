"""The pseudo-inverse against deepinv's, BP against LS per iteration, and growth with size."""

from collections.abc import Iterator, Sequence
from functools import partial

import deepinv
import numpy as np
import torch

import invprob as ip
from benchmarks.common import images, in_new_process, levin, race, table

_KERNEL = ip.kernels.gaussian(1.6, 7)


def _pseudo_inverses() -> Iterator[Sequence[object]]:
    x = images("classics")["couple"][..., :510, :510].contiguous()
    for boundary in ("circular", "replicate"):
        A = ip.Downsample(_KERNEL, (510, 510), 3, boundary)
        peer = deepinv.physics.Downsampling(
            (1, 510, 510), _KERNEL.float()[None, None], 3, padding=boundary
        )
        y = A(x)
        times = race({"ours": partial(A.pinv, y), "peer": partial(peer.A_dagger, y)}, 5)
        times["ours"] = race({"ours": partial(A.pinv, y)}, 50)["ours"]
        residuals = [(r - y).norm() / y.norm() for r in (A(A.pinv(y)), peer.A(peer.A_dagger(y)))]
        yield (
            *(boundary, 1e3 * times["ours"], round(1e3 * times["peer"])),
            *(round(times["peer"] / times["ours"]), *(f"{r:.0e}" for r in residuals)),
        )


def _iterations() -> Iterator[Sequence[object]]:
    shape, mask = (510, 510), np.random.default_rng(0).random((510, 510)) < 0.3
    cases = {
        "blur, circular": (ip.Blur(levin(1), shape), 0.02),
        "separable blur, replicate": (ip.Blur(_KERNEL, shape, "replicate"), 0.02),
        "SR ×3, circular": (ip.Downsample(_KERNEL, shape, 3), 0.0),
        "SR ×3, replicate": (ip.Downsample(_KERNEL, shape, 3, "replicate"), 0.0),
        "inpainting": (ip.Inpainting(mask), 0.0),
        "subsampled Fourier": (ip.SubsampledFourier(mask), 0.0),
        "CS 0.5 at 64²": (ip.CompressedSensing((64, 64), 0.5), 0.0),
    }
    for name, (A, eps) in cases.items():
        y = A(torch.rand(1, 1, *A.in_shape, generator=torch.Generator().manual_seed(0)))
        terms = {"ls": ip.LeastSquares(A, y), "bp": ip.BackProjection(A, y, eps)}
        times = race(
            {k: partial(ip.fista, f, ip.TV(), 1e-4, iterations=20) for k, f in terms.items()}
        )
        yield name, 50 * times["ls"], 50 * times["bp"], times["bp"] / times["ls"]


def _growth() -> Iterator[Sequence[object]]:
    idle = in_new_process(
        "ip.Downsample(np.ones((3, 3)), (8, 8), 2).pinv(torch.ones(1, 1, 4, 4))", ""
    )[1]
    for side in (512, 1024, 2048, 4096):
        row: list[object] = [f"{side}²"]
        for boundary in ("circular", "replicate"):
            setup = (
                "kernel = ip.kernels.gaussian(1.6, 7)\n"
                f"A = ip.Downsample(kernel, ({side}, {side}), 4, {boundary!r})\n"
                f"y = A(torch.rand(1, 1, {side}, {side}))\nA.pinv(y)"
            )
            taken, peak = in_new_process(setup, "for _ in range(10): A.pinv(y)")
            row += [100 * taken / (side**2 / 1e6), round(1e9 * (peak - idle) / side**2)]
        yield row


def main() -> None:
    header = ["boundary", "ms", "deepinv, ms", "ratio", "residual", "deepinv's residual"]
    table("pinv for SR ×3 at 510², float32", header, _pseudo_inverses())
    table("One FISTA-TV iteration", ("operator", "LS, ms", "BP, ms", "ratio"), _iterations())
    header = ["size", "circular, ms/MP", "bytes/pixel", "replicate, ms/MP", "bytes/pixel"]
    table("pinv for SR ×4 against size", header, _growth())
