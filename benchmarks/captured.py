"""Photographs that were shaken for real (Levin, Weiss, Durand and Freeman, 2009)."""

import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

import numpy as np
import scipy.io
import torch
from PIL import Image
from torch import Tensor

import invprob as ip
from benchmarks.common import DATA, from_picture, table

BORDER = 15
MAX_SHIFT = 8


@dataclass(frozen=True)
class Capture:
    """A shaken photograph and a sharp one, both (1, 1, H, W), and the measured kernel."""

    photograph: Tensor
    sharp: Tensor
    kernel: Tensor


def captures(scene: int) -> list[Capture]:
    paths = sorted((DATA / "captured").glob(f"im{scene:02}_*.mat"))
    if not paths:
        raise SystemExit(f"no photographs in {DATA / 'captured'}; set INVPROB_DATA")
    files = [
        {name: torch.from_numpy(np.ascontiguousarray(file[name])) for name in "yxf"}
        for file in map(scipy.io.loadmat, paths)
    ]
    return [
        Capture(file["y"][None, None].float(), file["x"][None, None].float(), file["f"].flip(0, 1))
        for file in files
    ]


def score(x: Tensor, sharp: Tensor) -> float:
    """The best PSNR inside the border, over shifts in quarter pixels (bilinear).

    A kernel is known only up to a shift. Quarter pixels are tried around the best whole shift.
    """
    inner = sharp[..., BORDER:-BORDER, BORDER:-BORDER]
    height, width = inner.shape[2:]

    def error(shift: tuple[float, ...]) -> float:
        (top, down), (left, right) = (divmod(BORDER + offset, 1) for offset in shift)
        part = x.narrow(2, int(top), height + 1).narrow(3, int(left), width + 1)
        part = part[..., :-1, :].lerp(part[..., 1:, :], down)
        return float((part[..., :-1].lerp(part[..., 1:], right) - inner).square().mean())

    whole = min(itertools.product(range(-MAX_SHIFT, MAX_SHIFT + 1), repeat=2), key=error)
    nearby = (
        [shift + step / 4 for step in range(-4, 5) if abs(shift + step / 4) <= MAX_SHIFT]
        for shift in whole
    )
    return float(-10 * np.log10(min(map(error, itertools.product(*nearby)))))


def shaken_rows(prior: str) -> Iterator[list[object]]:
    rows = {str(scene): [measure(case, prior) for case in captures(scene)] for scene in (1, 2)}
    for name, cases in {**rows, "both": rows["1"] + rows["2"]}.items():
        given, measured, blind, taken = zip(*cases, strict=True)
        yield [name, fmean(given), fmean(measured), fmean(blind), min(blind), fmean(taken)]


def measure(case: Capture, prior: str) -> tuple[float, ...]:
    """The scores as given, with the measured kernel and with none; and the kernel's CPU seconds."""
    start = time.process_time()
    ip.estimate_kernel(case.photograph)
    taken = time.process_time() - start
    results = (ip.deblur(case.photograph, kernel, prior=prior).x for kernel in (case.kernel, None))
    return (*(score(x, case.sharp) for x in (case.photograph, *results)), taken)


def sharp_row(folder: str) -> list[object]:
    paths = sorted(path for path in (DATA / folder).iterdir() if path.suffix in (".png", ".webp"))
    pictures = (from_picture(Image.open(path)) for path in paths)
    errors = [float((ip.deblur(x).x - x).square().mean()) for x in pictures]
    worst = -10 * math.log10(max(errors)) if any(errors) else "∞"
    return [folder, len(errors), errors.count(0), worst]


def main() -> None:
    header = ("scene", "photograph", "measured kernel", "blind", "blind, worst", "kernel, CPU s")
    for prior in ("learned", "tv"):
        table(f"Captured photographs, PSNR, {prior}", header, shaken_rows(prior))
    header_of_sharp = ("images", "count", "unchanged", "lowest PSNR against the input")
    table("Sharp photographs, no kernel", header_of_sharp, map(sharp_row, ("set12", "cbsd68")))
