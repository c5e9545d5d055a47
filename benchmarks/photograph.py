"""The call that users make: `deblur` on a large colour photograph, with and without its kernel."""

import io
import math
import subprocess
import sys
import tarfile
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
from scipy.ndimage import zoom
from scipy.signal import oaconvolve
from skimage.restoration import richardson_lucy

import invprob as ip
from benchmarks.alignment import local_psnr
from benchmarks.common import (
    DATA,
    blurred_crop,
    from_picture,
    in_new_process,
    levin,
    race,
    table,
    to_picture,
)
from invprob.sensor.light import SRGB
from invprob.sensor.simulate import Camera

_KERNEL = levin(4).numpy()
_HEIGHT, _WIDTH, _NOISE, _RIM = 1265, 1897, 2.0, 24
_PHONE = 2800, 4284
_RELEASE = "bff27609f5a4efc042be623da63ecb2a524adb34"


def mosaic(rows: int, columns: int) -> NDArray[np.uint8]:
    pictures = (np.asarray(Image.open(path)) for path in sorted((DATA / "cbsd68").glob("*.webp")))
    wide = [picture for picture in pictures if picture.shape[0] < picture.shape[1]]
    return np.vstack([np.hstack(wide[columns * row :][:columns]) for row in range(rows)])


def photograph(exposure: float) -> tuple[NDArray[np.uint8], NDArray[Any]]:
    """A mosaic of CBSD68's pictures, shaken, as 8-bit colour; and the truth on 0–255."""
    margin = len(_KERNEL) // 2
    scene = exposure * mosaic(5, 4)[: _HEIGHT + 2 * margin, : _WIDTH + 2 * margin]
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


def phone_photograph(is_shaken: bool) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """12 megapixels through a lens and a simulated camera, as a JPEG's values; and the truth."""
    kernel = zoom(_KERNEL, 51 / len(_KERNEL), order=1) if is_shaken else np.ones((1, 1))
    size = [side + len(kernel) - 1 for side in _PHONE]
    scene = Image.fromarray(mosaic(6, 6)).resize(size[::-1], Image.Resampling.BICUBIC)
    light, truth = blurred_crop(
        SRGB.to_linear(from_picture(scene)), torch.tensor(kernel / kernel.sum())
    )
    camera = Camera(electrons=4000, luma_smoothing=0.5, quality=92)
    y = camera.photograph(light, torch.Generator().manual_seed(0))
    return np.array(to_picture(y)), np.array(to_picture(SRGB.to_stored(truth)))


def extract_release(folder: Path) -> None:
    here = Path(__file__).parents[1]
    release = subprocess.check_output(["git", "archive", _RELEASE], cwd=here)
    with tarfile.open(fileobj=io.BytesIO(release)) as archive:
        archive.extractall(folder, filter="data")


def _against_the_release(folder: Path) -> Iterator[Sequence[object]]:
    """Each call runs in a new process, once its kernels are compiled."""
    extract_release(folder / "release")
    plain, shaken, sharp = photograph(0.9), phone_photograph(True), phone_photograph(False)
    calls = {
        "2.4 MP, kernel given": ("ip.deblur(y, k)", plain),
        "2.4 MP, kernel given, TV": ("ip.deblur(y, k, prior='tv')", plain),
        "12 MP, no kernel": ("ip.deblur(y)", shaken),
        "12 MP, sharp": ("ip.deblur(y)", sharp),
        "12 MP, denoise": ("ip.denoise(y)", sharp),
    }
    warm_up = "ip.deblur(s, k); ip.deblur(s); ip.denoise(s)"
    small, given, result = plain[0][:200, :200], folder / "input.npz", folder / "result.npy"
    for name, (call, (y, truth)) in calls.items():
        np.savez(given, y, small, _KERNEL)
        setup, cells = f"y, s, k = np.load({str(given)!r}).values()\n{warm_up}", []
        for tree in (folder / "release", Path(__file__).parents[1]):
            work, keep = f"x = {call}.x", f"np.save({str(result)!r}, x)"
            runs = [
                in_new_process(setup, work, keep, tree) for _ in range(3 if y is plain[0] else 1)
            ]
            x = np.load(result)
            cells += [*min(runs), scores(x, truth)[0] if y is plain[0] else local_psnr(x, truth)]
        yield name, *cells, cells[0] / cells[3]


def main(parts: Sequence[str] = ("peer", "busy", "release")) -> None:
    if "peer" in parts:
        header = ["method", "seconds", "speed", "PSNR", f"outer {_RIM} pixels"]
        title = "2.4 megapixels of colour, a shake of 27 pixels, σ = 2"
        table(title, header, _against_scikit_image())
    if "busy" in parts:
        header = ["one thread, s", "all threads beside a busy process, s", "ratio"]
        table("TV on a busy machine", header, _beside_other_work())
    if "release" in parts:
        header = ["call", "0.3.0: seconds", "GB", "dB", "now: seconds", "GB", "dB", "speed"]
        with tempfile.TemporaryDirectory() as folder:
            table("Against release 0.3.0", header, _against_the_release(Path(folder)))


if __name__ == "__main__":
    main(sys.argv[1:])
