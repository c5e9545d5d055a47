"""The call that users make: `deblur` on a large colour photograph, given picture and kernel."""

import itertools
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from scipy.signal import oaconvolve
from skimage.restoration import richardson_lucy

import invprob as ip
from benchmarks.common import DATA, in_new_process, levin, race, table

_KERNEL = levin(4).numpy()
_HEIGHT, _WIDTH, _NOISE, _RIM = 1265, 1897, 2.0, 24


def photograph(exposure: float) -> tuple[NDArray[np.uint8], NDArray[Any]]:
    """A mosaic of CBSD68's pictures, shaken, as 8-bit colour; and the truth on 0–255."""
    pictures = (np.asarray(Image.open(path)) for path in sorted((DATA / "cbsd68").glob("*.webp")))
    wide = [picture for picture in pictures if picture.shape[0] < picture.shape[1]]
    margin = len(_KERNEL) // 2
    mosaic = np.vstack([np.hstack(wide[4 * row : 4 * row + 4]) for row in range(5)])
    scene = exposure * mosaic[: _HEIGHT + 2 * margin, : _WIDTH + 2 * margin]
    blurred = oaconvolve(scene, _KERNEL[..., None], "valid")
    blurred += _NOISE * np.random.default_rng(0).standard_normal(blurred.shape)
    truth = scene[margin:-margin, margin:-margin].clip(0, 255)
    return blurred.round().clip(0, 255).astype(np.uint8), truth


def scores(x: NDArray[Any], truth: NDArray[Any]) -> tuple[float, float]:
    """The PSNR of the whole picture, and of its outer pixels."""
    squares = np.square(x - truth)
    inner = squares[_RIM:-_RIM, _RIM:-_RIM]
    rim = (squares.sum() - inner.sum()) / (squares.size - inner.size)
    return 10 * math.log10(255**2 / squares.mean()), 10 * math.log10(255**2 / rim)


def _richardson_lucy(y: NDArray[np.uint8]) -> NDArray[Any]:
    planes, psf = np.moveaxis(y, -1, 0).astype(np.float32) / 255, _KERNEL.astype(np.float32)
    return np.dstack([255 * richardson_lucy(plane, psf, 30) for plane in planes])


def _against_scikit_image() -> Iterator[Sequence[object]]:
    plain, overexposed = photograph(0.9), photograph(1.4)
    clipped = f"TV, {np.mean(overexposed[0] == 255):.0%} clipped"
    entrants = {
        "scikit-image's Richardson–Lucy": (_richardson_lucy, plain),
        "TV": (lambda y: ip.deblur(y, _KERNEL, prior="tv").x, plain),
        clipped: (lambda y: ip.deblur(y, _KERNEL, prior="tv").x, overexposed),
        "learned": (lambda y: ip.deblur(y, _KERNEL, prior="learned").x, plain),
    }
    results: dict[str, NDArray[Any]] = {}

    def run(name: str) -> None:
        restore, (y, _) = entrants[name]
        results[name] = restore(y)

    times = race({name: partial(run, name) for name in entrants}, 3)
    for name, (_, (_, truth)) in entrants.items():
        speed = next(iter(times.values())) / times[name]
        yield name, times[name], speed, *scores(results[name], truth)


@contextmanager
def _a_busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            yield
        finally:
            busy.kill()


def _beside_other_work() -> Iterator[Sequence[object]]:
    y, threads = photograph(0.9)[0], torch.get_num_threads()

    def on_one_thread() -> None:
        torch.set_num_threads(1)
        ip.deblur(y, _KERNEL, prior="tv")
        torch.set_num_threads(threads)

    def beside_a_busy_process() -> None:
        with _a_busy_process():
            ip.deblur(y, _KERNEL, prior="tv")

    alone, beside = race({"alone": on_one_thread, "beside": beside_a_busy_process}, 3).values()
    yield alone, beside, beside / alone


def _against_size(folder: Path) -> Iterator[Sequence[object]]:
    y = photograph(0.9)[0]
    load = f"y, k = np.load({str(folder / 'input.npz')!r}).values()"
    sizes = (_HEIGHT, _WIDTH), (4000, 6000)
    for prior, (height, width) in itertools.product(("tv", "learned"), sizes):
        np.savez(folder / "input.npz", np.tile(y, (4, 4, 1))[:height, :width], _KERNEL)
        setup = f"{load}\nip.deblur(y[:99, :99], k, prior={prior!r})"
        taken, peak = in_new_process(setup, f"ip.deblur(y, k, prior={prior!r})")
        yield prior, round(height * width / 1e6, 1), taken / (height * width / 1e6), peak


def main() -> None:
    header = ["method", "seconds", "speed", "PSNR", f"outer {_RIM} pixels"]
    table("2.4 megapixels of colour, a shake of 27 pixels, σ = 2", header, _against_scikit_image())
    header = ["one thread, s", "all threads beside a busy process, s", "ratio"]
    table("TV on a busy machine", header, _beside_other_work())
    with tempfile.TemporaryDirectory() as folder:
        header = ["prior", "megapixels", "s/MP", "peak GB of the process"]
        table("Time and memory against size", header, _against_size(Path(folder)))
