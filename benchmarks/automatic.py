"""`deblur` given only image and kernel: against the best β, scikit-image, and wrong models."""

import io
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np
import torch
from PIL import Image
from skimage.restoration import richardson_lucy, unsupervised_wiener
from torch import Tensor

import invprob as ip
from benchmarks.common import (
    best_on_grid,
    blurred_crop,
    from_picture,
    images,
    levin,
    noisy,
    psnr,
    table,
    to_picture,
)

_NAMED = {
    "uniform": ip.kernels.uniform(9),
    "Gaussian": ip.kernels.gaussian(1.6),
    "disk": ip.kernels.disk(3.5),
}


def _scikit_image(y: Tensor, x: Tensor, kernel: Tensor, helped: bool) -> float:
    """The better of its two methods: as they come, or with faded borders and the better length."""
    pad, psf = helped * max(kernel.shape), kernel.numpy()
    planes = [
        np.pad(np.pad(plane, pad, "edge"), pad, "linear_ramp", end_values=plane.mean())
        for plane in y[0].numpy()
    ]
    methods: list[Callable[..., object]] = [
        lambda p: unsupervised_wiener(p, psf, clip=False, rng=0)[0],
        *(partial(_richardson_lucy, psf, count) for count in ((10, 30) if helped else (50,))),
    ]
    results = (np.array([[method(plane) for plane in planes]]) for method in methods)
    frame: Any = (..., *(slice(2 * pad, 2 * pad + side) for side in x.shape[2:]))
    return max(psnr(torch.from_numpy(result[frame]), x) for result in results)


def _richardson_lucy(psf: Any, iterations: int, plane: Any) -> Any:
    return richardson_lucy(plane.clip(1e-6), psf, iterations)


def _case(image: Tensor, kernel: Tensor, sigma: float, seed: int) -> tuple[float, ...]:
    y, x = blurred_crop(image, kernel)
    y = noisy(y, sigma, seed)
    chosen = ip.deblur(y, kernel, prior="tv")

    def score(factor: float) -> float:
        return psnr(ip.deblur(y, kernel, chosen.noise, "tv", beta=factor * chosen.beta).x, x)

    automatic = psnr(chosen.x, x)
    peers = (_scikit_image(y, x, kernel, helped) for helped in (False, True))
    return automatic, best_on_grid(score, automatic) - automatic, *peers


def _choices(pictures: list[Tensor]) -> Iterator[Sequence[object]]:
    def summary(cases: Sequence[tuple[float, ...]]) -> list[float]:
        automatic, short, plain, helped = zip(*cases, strict=True)
        return [fmean(automatic), fmean(short), max(short), fmean(plain), fmean(helped)]

    everything = []
    for name, sigma in itertools.product((*_NAMED, "Levin"), (0.5, 2.55, 7.65)):
        cases = [
            _case(x, _NAMED.get(name, levin(1 + i % 8)), sigma, i) for i, x in enumerate(pictures)
        ]
        everything += cases
        yield name, sigma, *summary(cases)
    yield "all", "", *summary(everything)


def _as_jpeg(y: Tensor, quality: int) -> Image.Image:
    to_picture(y).save(file := io.BytesIO(), "JPEG", quality=quality)
    return Image.open(file)


def wrong_models(image: Tensor, other: Tensor) -> dict[str, tuple[Image.Image, Tensor, Tensor]]:
    """The file, the kernel that is given, and the truth."""
    gaussian = ip.kernels.gaussian(1.6, 17)
    (soft, x), (shaken, x2) = blurred_crop(image, gaussian), blurred_crop(image, other)
    return {
        "JPEG 75, Gaussian": (_as_jpeg(noisy(soft, 2), 75), gaussian, x),
        "JPEG 75, Levin": (_as_jpeg(noisy(shaken, 2), 75), other, x2),
        "JPEG 90, Gaussian": (_as_jpeg(noisy(soft, 2), 90), gaussian, x),
        "JPEG 90, Levin": (_as_jpeg(noisy(shaken, 2), 90), other, x2),
        "rounding only, Levin": (to_picture(shaken), other, x2),
        "clipped, Gaussian": (to_picture(noisy(1.4 * soft, 1)), gaussian, (1.4 * x).clamp(0, 1)),
        "clipped, Levin": (to_picture(noisy(1.4 * shaken, 1)), other, (1.4 * x2).clamp(0, 1)),
        "kernel 15% too wide": (to_picture(noisy(soft, 1)), ip.kernels.gaussian(1.84, 17), x),
        "kernel 15% too narrow": (to_picture(noisy(soft, 1)), ip.kernels.gaussian(1.36, 17), x),
    }


def _robustness(pictures: list[Tensor]) -> Iterator[Sequence[object]]:
    gains: dict[str, list[float]] = {}
    for index, image in enumerate(pictures):
        for name, (file, kernel, x) in wrong_models(image, levin(1 + index % 8)).items():
            restored = Image.fromarray(ip.deblur(np.array(file), kernel).x)
            gain = psnr(from_picture(restored), x) - psnr(from_picture(file), x)
            gains.setdefault(name, []).append(gain)
    yield from ((name, fmean(values), min(values)) for name, values in gains.items())


def main() -> None:
    pictures = [*images("classics").values(), *images("colour").values()]
    table("Gain over the input, in dB", ("flaw", "mean", "least"), _robustness(pictures))
    header = ("kernel", "σ", "PSNR", "mean shortfall", "worst", "scikit-image", "helped")
    table("Automatic deblurring with TV", header, _choices(pictures))
