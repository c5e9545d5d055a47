"""Simulated camera JPEGs: the light and noise that `deblur` finds, against the best by hand."""

import io
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

import numpy as np
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from torch import Tensor

import invprob as ip
from benchmarks.common import (
    DATA,
    best_on_grid,
    blurred_crop,
    from_picture,
    levin,
    psnr,
    table,
    to_picture,
)
from invprob.sensor.light import SRGB

# The noise's variance at white in linear light. A hundredth of it is read noise.
_SENSORS = {"low noise": 1e-4, "high noise": 4e-4}
_GRAIN = 0.7


def _photographed(scene: Tensor, kernel: Tensor, variance: float, seed: int) -> Image.Image:
    light, _ = blurred_crop(SRGB.to_linear(scene), kernel)
    noise = np.random.default_rng(seed).standard_normal(light.shape)
    noise = gaussian_filter(noise, (0, 0, _GRAIN, _GRAIN))
    light = light + torch.from_numpy(noise / noise.std()) * (variance * (light + 0.01)).sqrt()
    to_picture(SRGB.to_stored(light)).save(file := io.BytesIO(), "JPEG", quality=95)
    return Image.open(file)


def _case(scene: Tensor, index: int, variance: float) -> tuple[float, ...]:
    kernel = levin(1 + index % 8)
    photograph = _photographed(scene, kernel, variance, index)
    _, truth = blurred_crop(scene, kernel)

    def score(x: Any) -> float:
        return psnr(from_picture(Image.fromarray(x)), truth)

    chosen = ip.deblur(photograph, kernel)

    def best_for(light: str) -> float:
        def with_noise(factor: float) -> float:
            return score(ip.deblur(photograph, kernel, factor * chosen.noise, light=light).x)

        return best_on_grid(with_noise, with_noise(1))

    stored, srgb = best_for("stored"), best_for("srgb")
    return score(np.array(photograph)), score(chosen.x), stored, max(stored, srgb)


def _rows() -> Iterator[Sequence[object]]:
    paths = sorted((DATA / "cbsd68").glob("*.webp"))[::8]
    scenes = [from_picture(Image.open(path)) for path in paths]
    for name, variance in _SENSORS.items():
        cases = [_case(scene, index, variance) for index, scene in enumerate(scenes)]
        shortfalls = [best - automatic for _, automatic, _, best in cases]
        yield name, *map(fmean, zip(*cases, strict=True)), fmean(shortfalls), max(shortfalls)


def main() -> None:
    header = ("", "input", "automatic", "best as stored", "best", "mean shortfall", "worst")
    table("Shaken in linear light, saved as JPEG", header, _rows())
