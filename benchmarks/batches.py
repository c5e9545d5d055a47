"""Many small problems in one call, with nothing set, against a loop over them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import invprob as ip
from benchmarks.common import DATA, from_picture, levin, noisy, psnr, race, table

_SHAPE = 128, 128


def _crops(mode: str) -> Tensor:
    paths = sorted((DATA / "cbsd68").glob("*.webp"))[:32]
    pictures = (from_picture(Image.open(path).convert(mode)) for path in paths)
    return torch.cat([x[..., 100:228, 100:228] for x in pictures])


def _one_by_one(restore: Callable[[Tensor], Any], y: Tensor) -> Tensor:
    return torch.cat([restore(item).x for item in y.split(1)])


def _rows() -> Iterator[Sequence[object]]:
    kernel, scanner = levin(5), ip.Radon(_SHAPE, 6.0 * np.arange(30))
    calls: dict[str, tuple[Callable[[Tensor], Any], Tensor, Tensor]] = {}
    for name, x in (("grey", _crops("L")), ("colour", _crops("RGB"))):
        blurred = noisy(ip.Blur(kernel, _SHAPE, "reflect")(x), 2.55)
        calls[f"deblur, {name}"] = partial(ip.deblur, kernel=kernel, prior="tv"), blurred, x
        calls[f"denoise, {name}"] = partial(ip.denoise, prior="tv"), noisy(x, 20), x
    slices = _crops("L")[:16]
    views = scanner(slices)
    views = noisy(views, 2.55 * float(views.std()))
    calls["restore, 16 slices"] = partial(ip.restore, A=scanner), views, slices
    for name, (restore, y, x) in calls.items():
        entrants = {"batch": partial(restore, y), "loop": partial(_one_by_one, restore, y)}
        batch, loop = race(entrants, 3).values()
        result = restore(y).x
        difference = (result - _one_by_one(restore, y)).abs().max()
        yield name, batch, loop / batch, psnr(result, x), f"{difference:.0e}"


def main() -> None:
    header = ["call", "seconds", "speed over a loop", "dB", "largest difference from the loop"]
    table("32 pictures of 128², with TV", header, _rows())
