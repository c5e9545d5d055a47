"""Fit the gain that `blind/field/estimate.py` predicts, on simulations from the training pictures.

    python -m benchmarks.fit_field CASES ROWS.csv

Each case adds its rows to the file, so a run can be stopped and taken up again.
"""

import math
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy.optimize import least_squares
from torch import Tensor

import invprob as ip
from benchmarks.alignment import local_psnr
from benchmarks.common import DATA, from_picture, to_picture
from benchmarks.turning import Shake
from invprob.blind import find_kernel
from invprob.blind.field.estimate import FIELD_ERROR, evidence
from invprob.blind.field.search import search_field
from invprob.blind.views import CAMERA_GAMMA, Photograph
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
    return [[seed, *each, gain] for each, gain in zip(evidence(found).tolist(), gains, strict=True)]


def main(cases: int, path: Path) -> None:
    for seed in range(len(path.read_text().splitlines()) // 2 if path.exists() else 0, cases):
        rows = rows_of(seed)
        with path.open("a") as file:
            np.savetxt(file, rows, "%.4f", ",")
    table = np.loadtxt(path, delimiter=",")
    features, gains = table[:, 1:-1], table[:, -1]
    # A sharp picture loses any number of dB to the slightest change.
    fit = least_squares(lambda c: features @ c - gains.clip(-3), np.zeros(3), loss="soft_l1")
    print(f"_GAIN = {tuple(fit.x.round(1).tolist())}, error {np.abs(fit.fun).mean():.2f} dB")


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
