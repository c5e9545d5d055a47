"""Photographs that were shaken for real (Levin, Weiss, Durand and Freeman, 2009)."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

import numpy as np
import scipy.io
import torch
from torch import Tensor

import invprob as ip
from benchmarks.common import DATA, table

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


def shaken_rows() -> Iterator[list[object]]:
    for scene in (1, 2):
        cases = captures(scene)
        given = fmean(score(case.photograph, case.sharp) for case in cases)
        measured = fmean(score(ip.deblur(c.photograph, c.kernel).x, c.sharp) for c in cases)
        yield [scene, given, measured]


def main() -> None:
    header = ("scene", "photograph", "measured kernel")
    table("Captured photographs, mean PSNR", header, shaken_rows())
