"""Start-up, and what choosing the parameters and tiling cost."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import invprob as ip
from benchmarks.common import (
    blurred_crop,
    images,
    levin,
    noisy,
    psnr,
    race,
    table,
    to_picture,
)


def _start_up(folder: Path) -> Iterator[Sequence[object]]:
    y, _ = blurred_crop(images("classics")["couple"], ip.kernels.motion(15, 30))
    to_picture(noisy(torch.nn.functional.pad(y, (6, 6, 4, 4), "reflect"), 2)).save(
        folder / "in.png"
    )
    command = [sys.executable, "-m", "invprob"]
    deblur = [
        *command,
        "deblur",
        "in.png",
        "-o",
        "out.png",
        "--kernel",
        "motion:15,30",
        "--overwrite",
    ]
    commands = {
        'python -c "import torch"': [sys.executable, "-c", "import torch"],
        "invprob --help": [*command, "--help"],
        "invprob deblur, 512², TV": [*deblur, "--prior", "tv"],
        "invprob deblur, 512², learned prior": deblur,
    }
    run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
    times = race({name: partial(run, words) for name, words in commands.items()}, 7)
    yield from ((name, taken, taken / next(iter(times.values()))) for name, taken in times.items())


def _mosaic() -> Tensor:
    """One megapixel, of four classics."""
    a, b, c, d = (images("classics")[name] for name in ("barbara", "boat", "hill", "couple"))
    return torch.cat([torch.cat([a, b], 3), torch.cat([c, d], 3)], 2)


def _one_megapixel() -> Iterator[Sequence[object]]:
    for name, kernel in (("Levin 4", levin(4)), ("Gaussian 1.6", ip.kernels.gaussian(1.6))):
        y, x = blurred_crop(_mosaic(), kernel)
        automatic = partial(ip.deblur, noisy(y, 2.55), kernel, prior="tv")
        result = automatic()
        fixed = partial(automatic, noise=result.noise, beta=result.beta)
        times = race({"automatic": automatic, "fixed": fixed}, 3)
        ratio, untiled = times["automatic"] / times["fixed"], psnr(fixed(tile=0).x, x)
        yield (
            name,
            times["automatic"],
            times["fixed"],
            ratio,
            f"{psnr(result.x, x):.3f}",
            f"{untiled:.3f}",
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table("Start-up", ("command", "seconds", "ratio"), _start_up(Path(folder)))
        header = ["kernel", "automatic, s", "given σ and β, s", "ratio", "PSNR tiled", "untiled"]
        table("Deblurring one grey megapixel with TV", header, _one_megapixel())
