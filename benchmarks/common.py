"""Test images, noise, timing and tables for the benchmarks."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import invprob as ip

DATA = Path(os.environ.get("INVPROB_DATA", Path(__file__).parents[2] / "shared" / "data"))


def images(folder: str) -> dict[str, Tensor]:
    paths = sorted((DATA / folder).glob("*.png"))
    if not paths:
        raise SystemExit(f"no images in {DATA / folder}; set INVPROB_DATA (docs/benchmarks.md)")
    return {path.stem: from_picture(Image.open(path)) for path in paths}


def from_picture(picture: Image.Image) -> Tensor:
    pixels = np.atleast_3d(np.array(picture))
    return torch.from_numpy(pixels).permute(2, 0, 1)[None].contiguous() / 255


def to_picture(x: Tensor) -> Image.Image:
    return Image.fromarray(
        (255 * x[0].clamp(0, 1)).round().byte().permute(1, 2, 0).squeeze().numpy()
    )


def levin(number: int) -> Tensor:
    return torch.from_numpy(np.load(DATA / "kernels" / f"levin{number}.npy")).double()


def noisy(y: Tensor, sigma: float, seed: int = 0) -> Tensor:
    """`sigma` is on the 0–255 scale."""
    noise = np.random.default_rng(seed).standard_normal(y.shape)
    return y + sigma / 255 * torch.from_numpy(noise).to(y)


def blurred_crop(x: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The part of a blurred image that needs nothing from beyond `x`, and its truth."""
    y = ip.Blur(kernel, x.shape[2:], "valid")(x)
    top, left = ((side - 1) // 2 for side in kernel.shape)
    return y, x[..., top : top + y.shape[2], left : left + y.shape[3]]


def reduced(x: Tensor, scale: int) -> tuple[Tensor, Tensor]:
    """The 8-bit image that Pillow reduces `x` to, and its truth."""
    height, width = (side // scale for side in x.shape[2:])
    x = x[..., : scale * height, : scale * width]
    return from_picture(to_picture(x).resize((width, height), Image.Resampling.BICUBIC)), x


def psnr(x: Tensor, truth: Tensor) -> float:
    return float(ip.psnr(x, truth).mean())


def best_on_grid(score: Callable[[float], float], start: float, step: float = 1.4) -> float:
    """Climb from a factor of 1, which scores `start`, either way for as long as the score rises."""
    best = start
    for ratio in (1 / step, step):
        factor = ratio
        while (found := score(factor)) > best:
            best, factor = found, factor * ratio
        if best > start:
            break
    return best


def race(entrants: Mapping[str, Callable[[], object]], rounds: int = 9) -> dict[str, float]:
    """Median warm seconds. Entrants take turns, so that a busy moment slows them all."""
    times: dict[str, list[float]] = {name: [] for name in entrants}
    for _ in range(rounds + 1):
        for name, run in entrants.items():
            times[name].append(seconds(run))
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}


def seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def in_new_process(
    setup: str, work: str, then: str = "", tree: Path | None = None
) -> tuple[float, float]:
    """The seconds that `work` takes, and the peak resident gigabytes of its whole process.

    invprob is imported from `tree`, if that is given.
    """
    program = (
        f"import time, numpy as np, torch, invprob as ip\n{setup}\n"
        f"start = time.perf_counter()\n{work}\nprint(time.perf_counter() - start)\n{then}\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    taken, kilobytes = subprocess.check_output([sys.executable, "-c", program], cwd=tree).split()[
        -2:
    ]
    return float(taken), int(kilobytes) * 1024 / 1e9


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, row by row as they are computed."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
