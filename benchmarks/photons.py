"""`deconvolve`, given only data and PSF, beside Richardson–Lucy stopped with the truth in hand."""

import itertools
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from skimage.restoration import richardson_lucy

import invprob as ip
from benchmarks import photon_scenes as scenes
from benchmarks.common import DATA, in_new_process, table

PEAKS = (30, 1000)


def main() -> None:
    simulated()
    bars()
    large()


def simulated() -> None:
    rows, leads = [], []
    kinds = (scenes.spots, scenes.threads, scenes.stars, scenes.tissue)
    for shape, make, peak in itertools.product([(160, 160), (24, 56, 56)], kinds, PEAKS):
        psf = scenes.gaussian_psf((2.5, 1.2, 1.2) if len(shape) == 3 else (2.0, 2.0))
        if make is scenes.stars and len(shape) == 2:
            psf = ip.kernels.moffat(4, 3).numpy()
        scene = scenes.observe(make, psf, shape, peak, seed=peak)
        x, (peer, stop) = ip.deconvolve(scene.counts, psf).x, scenes.best_richardson_lucy(scene)
        leads.append(scene.psnr(x) - peer)
        flux = [f"{x.sum() / other.sum() - 1:+.1%}" for other in (scene.counts, scene.truth)]
        scores = [f"{score:.2f}" for score in (scene.psnr(scene.counts), peer, scene.psnr(x))]
        rows.append([f"{make.__name__}, {len(shape)}-D", peak, *scores, stop, *flux])
    columns = ["Scene", "Peak", "Input", "Best RL", "deconvolve", "RL's stop"]
    table("Photon counts, dB", [*columns, "Flux against data", "Against truth"], rows)
    print(
        f"\nLead over the best RL: {np.mean(leads):+.2f} dB on average, {min(leads):+.2f} at least"
    )


def bars() -> None:
    names = ("bars.tif", "bars-psf.tif", "bars-truth.tif")
    y, psf, truth = (ip.read(DATA / "microscopy" / name).data for name in names)
    entrants: dict[str, Callable[[], Any]] = {
        "scikit-image, 100 iterations": lambda: richardson_lucy(y, psf / psf.sum(), 100, False),
        "deconvolve": lambda: ip.deconvolve(y, psf).x,
    }
    rows = []
    for name, run in entrants.items():
        start = time.process_time()
        x, seconds = run().astype(float), time.process_time() - start
        # The stack and its truth are in different units.
        scaled = x * (x * truth).sum() / (x * x).sum()
        rows.append([name, f"{scenes.Scene(truth, y, psf).psnr(scaled):.2f}", f"{seconds:.1f}"])
    table("A widefield stack", ["bars.tif", "dB", "CPU seconds"], rows)


def large() -> None:
    rows = []
    for shape in ((100, 324, 324), (100, 1024, 1024)):
        setup = (
            "from benchmarks import photon_scenes as s\n"
            "psf = s.gaussian_psf((2.5, 1.2, 1.2))\n"
            "part = s.observe(s.tissue, psf, (100, 128, 128), 300, 0).counts\n"
            f"y = np.pad(part, [(0, n - m) for n, m in zip({shape}, part.shape)], 'symmetric')"
        )
        before = os.times()
        _, gigabytes = in_new_process(setup, "ip.deconvolve(y, psf)")
        after = os.times()
        seconds = after.children_user - before.children_user
        seconds += after.children_system - before.children_system
        each = 1e6 * seconds / np.prod(shape)
        rows.append(
            ["×".join(map(str, shape)), f"{seconds:.0f}", f"{each:.1f}", f"{gigabytes:.1f}"]
        )
    table("Large stacks", ["Stack", "CPU seconds", "µs a voxel", "Peak GB"], rows)
