"""Spirals and spokes with nothing set, against SigPy at its best weight."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sigpy
import torch
from scipy.io import loadmat
from sigpy.mri import birdcage_maps
from sigpy.mri.app import L1WaveletRecon, TotalVariationRecon

import invprob as ip
from benchmarks.common import DATA, best_on_grid, images, table

_SHAPE = 256, 256


def spiral() -> tuple[Any, Any]:
    """Samples (coils, interleaves, points), and their trajectory."""
    scan = loadmat(DATA / "mri" / "spiral.mat")
    return scan["data"].T.astype(np.complex64), np.stack([scan["k"].real.T, scan["k"].imag.T], -1)


def spokes() -> tuple[Any, Any]:
    """150 at the golden angle, by SigPy's transform, with noise of 1% of the samples' deviation."""
    turns = np.exp(1j * np.pi * 0.618034 * np.arange(150))[:, None] * np.arange(-256, 256) / 512
    points, rng = np.stack([turns.real, turns.imag], -1), np.random.default_rng(0)
    disk = np.hypot(*np.mgrid[-128:128, -128:128]) < 120
    image = images("set12")["01"][0, 0].numpy() * disk
    y = sigpy.nufft(birdcage_maps((8, *_SHAPE)) * image, 256 * points, 2, 6)
    return (y + 0.01 * y.std() * (rng.normal(size=(*y.shape, 2)) @ [1, 1j])).astype(
        np.complex64
    ), points


def _compared(name: str, samples: Any, points: Any) -> Iterator[Sequence[object]]:
    """From a third of the lines, with the error on the rest. Both get our coil maps."""
    is_used = np.arange(len(points)) % 3 == 0 if name == "spiral" else np.arange(len(points)) < 50
    samples = samples / abs(samples).max()
    y, used, wanted = samples[:, is_used], points[is_used], torch.from_numpy(samples[:, ~is_used])
    maps = ip.coil_maps(y, used, _SHAPE)
    elsewhere = ip.NUFFT(points[~is_used], _SHAPE, maps)

    def error(x: Any) -> float:
        predicted = elsewhere(torch.as_tensor(x).view(1, 1, *_SHAPE))
        return float((predicted - wanted).norm() / wanted.norm())

    for _ in range(2):
        began = time.perf_counter()
        x = ip.restore(torch.from_numpy(y)[None], ip.NUFFT(used, _SHAPE, maps)).x
    yield name, "`restore`", f"{error(x):.4f}", time.perf_counter() - began
    for kind in (L1WaveletRecon, TotalVariationRecon):
        times = list[float]()

        def score(factor: float, kind: Any = kind, times: list[float] = times) -> float:
            began, options = time.perf_counter(), {"coord": 256 * used, "show_pbar": False}
            x = kind(y, maps.numpy(), 1e-5 * factor, **options).run()
            times.append(time.perf_counter() - began)
            return -error(x)

        yield (
            name,
            f"SigPy, {kind.__name__}",
            f"{-best_on_grid(score, score(1), 4):.4f}",
            min(times),
        )


def main() -> None:
    rows = (row for scan in (spiral, spokes) for row in _compared(scan.__name__, *scan()))
    table("Error on the lines that were left out", ["scan", "method", "error", "seconds"], rows)
