"""Every kind of call on a small and a ten times larger input, beside its fastest peer.

The pictures are a mosaic of CBSD68. The release is timed in the same run, in a process of its own.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy import ndimage
from scipy.signal import fftconvolve
from skimage import restoration, transform

import invprob as ip
from benchmarks.common import levin, seconds, table
from benchmarks.photograph import extract_release, mosaic

_SIDES = 500, 1580


class Case(NamedTuple):
    """Both calls give an array like `truth`, which is scored where `counted`."""

    name: str
    ours: Callable[[], Any]
    peer: Callable[[], Any] | None = None
    truth: Any = None
    counted: Any = ...


def _each_channel(call: Callable[[Any], Any], picture: Any) -> Any:
    return np.dstack([call(plane) for plane in np.moveaxis(picture, 2, 0)])


def scratches(side: int, rng: np.random.Generator) -> Any:
    """False on lines of 1 to 4 pixels' width, over 2% of a square."""
    mask = Image.new("1", (side, side), 1)
    while np.array(mask).mean() > 0.98:
        start = rng.uniform(0, side, 2)
        ends = (*start, *(start + rng.normal(0, side / 4, 2)))
        ImageDraw.Draw(mask).line(ends, 0, int(rng.integers(1, 5)))
    return np.array(mask)


def cases(side: int) -> Iterator[Case]:
    rng, kernel = np.random.default_rng(0), levin(4).numpy().astype("f4")
    wide = mosaic(6, 4)[: side + 26, : side + 26].astype("f4") / 255
    x = wide[13:-13, 13:-13]

    def noisy(values: Any, sigma: float) -> Any:
        return (values + rng.normal(0, sigma / 255, values.shape)).astype("f4")

    y, z = noisy(fftconvolve(wide, kernel[..., None], "valid"), 2), noisy(x, 20)
    known = scratches(side, rng)
    half = _each_channel(lambda p: Image.fromarray(p).resize((side // 2,) * 2, 3), x)

    def lucy() -> Any:
        return _each_channel(lambda plane: restoration.richardson_lucy(plane, kernel, 30), y)

    def chambolle(values: Any, **axis: int) -> Any:
        return restoration.denoise_tv_chambolle(values, 0.06, **axis)

    yield Case("deblur", lambda: ip.deblur(y, kernel).x, lucy, x)
    yield Case("deblur, TV", lambda: ip.deblur(y, kernel, prior="tv").x, lucy, x)
    yield Case("deblur, no kernel", lambda: ip.deblur(y).x, lucy)
    yield Case("denoise", lambda: ip.denoise(z).x, None, x)
    yield Case(
        "denoise, TV", lambda: ip.denoise(z, prior="tv").x, lambda: chambolle(z, channel_axis=2), x
    )
    yield Case("upscale", lambda: ip.upscale(half, 2).x, None, x)
    yield Case(
        "inpaint",
        lambda: ip.inpaint(x * known[..., None], known).x,
        lambda: restoration.inpaint_biharmonic(x, ~known, channel_axis=2),
        x,
        ~known,
    )
    clean = ~ndimage.binary_dilation(rng.random(known.shape) < 2e-5, iterations=3)
    yield Case(
        "inpaint specks",
        lambda: ip.inpaint(x * clean[..., None], clean).x,
        lambda: restoration.inpaint_biharmonic(x, ~clean, channel_axis=2),
        x,
        ~clean,
    )
    batch = torch.from_numpy(z).permute(2, 0, 1)[None].contiguous()
    yield Case(
        "estimate_noise",
        lambda: ip.estimate_noise(batch),
        lambda: restoration.estimate_sigma(z, channel_axis=2),
    )
    stack = np.stack([x[k : k + side // 3, : side // 3, 1] for k in range(32)])
    grainy, psf = (
        noisy(stack, 20),
        ip.kernels.widefield(
            na=1.2, wavelength=520, index=1.33, spacing=(0.3, 0.1, 0.1), shape=(15, 21, 21)
        )
        .numpy()
        .astype("f4"),
    )
    volume = torch.from_numpy(grainy)[None, None]
    yield Case(
        "TV on a volume",
        lambda: ip.TV()(volume, 0.045)[0, 0].numpy(),
        lambda: chambolle(grainy),
        stack,
    )
    counts = rng.poisson(200 * fftconvolve(stack**3, psf, "same").clip(0)).astype("f4")
    yield Case(
        "deconvolve a stack",
        lambda: ip.deconvolve(counts, psf).x / 200,
        lambda: restoration.richardson_lucy(counts, psf, 30, clip=False) / 200,
        stack**3,
        np.s_[6:-6, 10:-10, 10:-10],
    )
    plane = x[: side // 2, : side // 2, 1] * (
        np.hypot(*np.indices((side // 2,) * 2) - side / 4) < side / 4 - 2
    )
    angles = np.arange(60) * 3.0
    A, image = ip.Radon(plane.shape, angles, len(plane)), torch.from_numpy(plane)[None, None]
    yield Case(
        "Radon and fbp",
        lambda: A.fbp(A(image))[0, 0].numpy(),
        lambda: transform.iradon(transform.radon(plane, angles), angles),
        plane,
    )
    yield Case("restore, CT", lambda: ip.restore(A(image), A).x[0, 0].numpy(), None, plane)


def _measured(case: Case, call: Callable[[], Any] | None, rounds: int) -> list[float]:
    """Its least time, and its PSNR."""
    found: list[Any] = []
    if call is None:
        return [np.nan] * 2
    taken = min(seconds(lambda: found.append(call())) for _ in range(rounds))
    squares = np.nan if case.truth is None else np.square(found[0] - case.truth)[case.counted]
    return [taken, float(-10 * np.log10(np.mean(squares)))]


def _timed(names: Sequence[str], with_peers: bool) -> dict[str, list[float]]:
    found = {}
    for side, rounds in zip(_SIDES, (2, 1), strict=True):
        for case in (case for case in cases(side) if not names or case.name in names):
            peer = _measured(case, case.peer if with_peers else None, rounds)
            found[f"{case.name}, {side**2 / 1e6:.2g} MP"] = (
                _measured(case, case.ours, rounds) + peer
            )
    return found


def main(names: Sequence[str] = ()) -> None:
    with tempfile.TemporaryDirectory() as folder:
        extract_release(Path(folder))
        program = (
            f"import sys, json, invprob; sys.path.insert(0, {str(Path(__file__).parents[1])!r})\n"
            f"from benchmarks.sweep import _timed; print(json.dumps(_timed({list(names)}, False)))"
        )
        old = json.loads(subprocess.check_output([sys.executable, "-c", program], cwd=folder))
    rows = [
        (name, taken, score, peer / taken, theirs, old[name][0] / taken, old[name][1])
        for name, (taken, score, peer, theirs) in _timed(names, True).items()
    ]
    header = ["call", "seconds", "dB", "speed over peer", "its dB", "over 0.3.0", "its dB"]
    table("The widest gap first", header, sorted(rows, key=lambda r: np.nan_to_num(r[3], nan=1e9)))


if __name__ == "__main__":
    main(sys.argv[1:])
