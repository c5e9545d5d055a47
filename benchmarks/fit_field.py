"""Fit when `blind/field/estimate.py` uses a field, on simulations from the training pictures.

    python -m benchmarks.fit_field CASES ROWS.csv

Each case adds its rows to the file, so a run can be stopped and taken up again.
"""

import math
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import invprob as ip
from benchmarks.alignment import local_psnr
from benchmarks.common import DATA, from_picture, to_picture
from benchmarks.turning import Shake
from invprob.blind import find_kernel
from invprob.blind.field.estimate import FIELD_ERROR, evidence
from invprob.blind.field.search import search_field
from invprob.blind.views import CAMERA_GAMMA, Photograph
from invprob.io.picture import Array
from invprob.sensor.light import SRGB
from invprob.sensor.simulate import Camera, luma_of, smoothed
from invprob.support.chance import uniform

KINDS = ("winding", "straight", "moving subject", "winding", "even", "soft background")
_SHAPE = (300, 400)


def simulated(seed: int) -> tuple[Tensor, Tensor]:
    """A photograph and its truth."""
    rng, kind = torch.Generator().manual_seed(seed), KINDS[seed % len(KINDS)]
    paths = sorted((DATA / "train").glob("*/*.webp"))
    picture = from_picture(Image.open(paths[int(uniform(rng, 0, len(paths)))]).convert("RGB"))
    light = SRGB.to_linear(picture[..., 100 : 100 + _SHAPE[0], 50 : 50 + _SHAPE[1]])
    shake = Shake(
        shift=uniform(rng, 3, 9),
        roll=uniform(rng, 0.6, 2.2) * (kind in ("winding", "straight")),
        focal_length=math.inf if kind == "even" else uniform(rng, 1.2, 4),
        winding=uniform(rng, 0.6, 1) if kind == "winding" else uniform(rng, 0.1, 0.4),
    )
    is_left = torch.arange(_SHAPE[1]) < uniform(rng, 0.3, 0.7) * _SHAPE[1]
    if kind == "soft background":
        blurred = light = light.where(is_left, smoothed(light, uniform(rng, 1, 4)))
    else:
        blurred = shake.blurred(light, seed).where(is_left | (kind != "moving subject"), light)
    camera = Camera.random(rng, (1500, 20_000))
    return camera.photograph(blurred, rng), camera.develop(light)


def score(x: Tensor, truth: Tensor) -> float:
    return local_psnr(*(np.array(to_picture(each).convert("RGB")) for each in (x, truth)))


def rows_of(seed: int) -> list[list[float]]:
    """For the field and for the single kernel: the seed, the evidence and the gain."""
    y, truth = simulated(seed)
    single, known = find_kernel(y, force=True), torch.ones(_SHAPE, dtype=torch.bool)
    found = search_field(Photograph(y, known, CAMERA_GAMMA), Photograph(y, known, 1), single.kernel)
    light, grey = "srgb" if found.is_linear else "stored", luma_of(y)
    results = (
        ip.deblur(grey, blur, kernel_error=error, light=light).x
        for blur, error in ((found.field, FIELD_ERROR), (single.kernel, max(single.error, 0.1)))
    )
    gains = [score(x, truth) - score(y, truth) for x in results]
    return [[seed, *each] for each in zip(evidence(found), gains, strict=True)]


def main(cases: int, path: Path) -> None:
    for seed in range(len(path.read_text().splitlines()) // 2 if path.exists() else 0, cases):
        rows = rows_of(seed)
        with path.open("a") as file:
            np.savetxt(file, rows, "%.4f", ",")
    (by_field, field_gain), (by_single, single_gain) = (
        np.loadtxt(path, delimiter=",")[first::2, 1:].T for first in (0, 1)
    )
    least = _best_threshold(by_field, field_gain)
    # The lead matters only where the single kernel helps too.
    is_used = (by_field >= least) & (single_gain > 0)
    leads = by_field[is_used] / by_single[is_used].clip(1e-6)
    lead = _best_threshold(leads, (field_gain - single_gain)[is_used])
    print(f"_LEAST_EVIDENCE, _LEAST_LEAD = {least:.3f}, {lead:.2f}")


def _best_threshold(values: Array, gains: Array) -> float:
    """Midway between two values, where the gains of the cases above it have the largest sum."""
    order = np.argsort(-values)
    last = int(gains[order].cumsum()[:-1].argmax())
    return float(values[order][last : last + 2].mean())


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
