"""Tune the fast latent search and its remedies on held-out faces: tune_faces.py CELEBA

The packaged generator was trained on CelebA's first 29,936 images, and the paper tests on the last
50 of all. The faces used here, 29,993 to 30,000, are in neither set. The problem is the paper's
super-resolution.
"""

import itertools
import sys
from collections.abc import Iterable, Mapping
from typing import Any
from unittest import mock

from torch import Tensor

import invprob as ip
from invprob.experiments.baselines import baseline
from invprob.solvers import latent

# Each entry is one change to the constants of invprob/solvers/latent.py.
STOPPING: list[dict[str, Any]] = [
    {},
    {"_PLATEAU": 5e-4},
    {"_PLATEAU": 8e-3},
    {"_SLOWDOWN": 0.2},
    {"_SLOWDOWN": 0.7},
    {"_STALLS": 2},
    {"_STALLS": 5},
]
PRUNING: list[dict[str, Any]] = [
    {},
    {"_SURVIVORS": {40: 0.3, 100: 0.2, 200: 0.1}},
    {"_SURVIVORS": {100: 0.7, 200: 0.4}},
]
ADAPT_STEPS, ADAPT_RATES = (3, 10, 30, 100), (3e-5, 1e-4, 3e-4)
TV_BETAS = (0.1, 0.2, 0.4, 0.8, 1.5, 3, 6, 12, 24, 48)
A = ip.Downsample(ip.kernels.gaussian(1.6, 7), (64, 64), 3)


def report(setting: str, found: Tensor, faces: Tensor) -> None:
    print(f"{setting}: {ip.psnr(found, faces).mean():.3f} dB", flush=True)


def search(
    fidelity: ip.Fidelity, faces: Tensor, restarts: int, change: Mapping[str, Any]
) -> ip.LatentResult:
    generator, batches = ip.load_generator(), []
    generator.register_forward_hook(lambda _, __, images: batches.append(len(images)))
    with mock.patch.dict(vars(latent), change):
        result = ip.recover_latent(fidelity, generator, restarts, fast=True)
    work = f"{sum(batches) // len(faces)} generator calls a face"
    report(f"{type(fidelity).__name__}, {change or 'unchanged'}, {work}", result.x, faces)
    return result


def tune_stopping(faces: Tensor) -> None:
    """Each restart stops by itself, so one restart is enough to compare the rules."""
    for kind, change in itertools.product((ip.LeastSquares, ip.BackProjection), STOPPING):
        search(kind(A, A(faces)), faces, 1, change)


def tune_pruning(faces: Tensor) -> ip.LatentResult:
    """Returns the result of the unchanged search."""
    results = [search(ip.BackProjection(A, A(faces)), faces, 10, change) for change in PRUNING]
    return results[0]


def tune_remedies(
    faces: Tensor, found: ip.LatentResult, settings: Iterable[tuple[int, float]]
) -> None:
    fidelity, generator = ip.BackProjection(A, A(faces)), ip.load_generator()
    # Every setting would begin with the same search.
    with mock.patch.object(latent, "_search", return_value=(found.z, found.objective, 0)):
        for steps, rate in settings:
            result = ip.recover_latent(
                fidelity, generator, adapt=steps, adapt_lr=rate, back_project=True
            )
            report(f"adapt={steps}, adapt_lr={rate:g}, back-projected", result.x, faces)


def tune_tv(faces: Tensor) -> None:
    fidelity, start = ip.BackProjection(A, A(faces)), baseline("bicubic", A, A(faces), 3, False, 0)
    for coupled, beta in itertools.product((False, True), TV_BETAS):
        result = ip.fista(fidelity, ip.TV(coupled=coupled), beta / 255**2, start)
        report(f"TV, {coupled=}, β = {beta}", result.x, faces)


if __name__ == "__main__":
    held_out = ip.load_faces(sys.argv[1:], limit=30_000).pixels[-8:].contiguous() / 255
    tune_stopping(held_out)
    searched = tune_pruning(held_out)
    tune_remedies(held_out, searched, itertools.product(ADAPT_STEPS, ADAPT_RATES))
    tune_tv(held_out)
