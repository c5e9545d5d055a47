"""The quality of `deblur`, `upscale` and `inpaint` on the classics."""

from collections.abc import Iterator, Sequence
from statistics import fmean

import numpy as np
import torch
from PIL import Image
from skimage.restoration import inpaint_biharmonic
from torch import Tensor

import invprob as ip
from benchmarks.common import (
    blurred_crop,
    from_picture,
    images,
    levin,
    noisy,
    psnr,
    reduced,
    table,
    to_picture,
)

_PRIORS = ("tv", "bm3d", "learned")


def _means(rows: Sequence[Sequence[float]]) -> list[float]:
    return [fmean(column) for column in zip(*rows, strict=True)]


def _borders(classics: list[Tensor]) -> Iterator[Sequence[object]]:
    rows = []
    for index, x in enumerate(classics):
        for kernel in (levin(1 + index), levin(1 + (index + 4) % 8)):
            y, truth = blurred_crop(x, kernel)
            wrapped = ip.Blur(kernel, truth.shape[2:])(truth)
            cases = ((wrapped, "circular"), (y, "valid"), (y, "circular"))
            results = (
                ip.deblur(noisy(v, 2.55), kernel, 0.01, "tv", boundary=b).x for v, b in cases
            )
            rows.append([psnr(result, truth) for result in results])
    yield _means(rows)


def _upscaling(classics: list[Tensor]) -> Iterator[Sequence[object]]:
    means = []
    for scale in (2, 3, 4):
        rows = []
        for y, x in (reduced(image, scale) for image in classics):
            small = to_picture(y)
            pictures = [small.resize((x.shape[3], x.shape[2]), Image.Resampling.BICUBIC)]
            pictures += [
                Image.fromarray(ip.upscale(np.array(small), scale, prior=p).x) for p in _PRIORS
            ]
            rows.append([psnr(from_picture(picture), x) for picture in pictures])
        means.append(_means(rows))
        yield f"×{scale}", *means[-1]
    yield "mean", *_means(means)


def _inpainting(classics: list[Tensor]) -> Iterator[Sequence[object]]:
    rows = []
    for x in classics:
        known = np.random.default_rng(0).random(x.shape[2:]) < 0.2
        smooth = torch.from_numpy(inpaint_biharmonic(x[0, 0].numpy() * known, ~known))[None, None]
        rows.append([psnr(smooth, x), *(psnr(ip.inpaint(x, known, prior=p).x, x) for p in _PRIORS)])
    yield _means(rows)


def _couple(x: Tensor) -> Iterator[Sequence[object]]:
    kernel = ip.kernels.uniform(9)
    y = noisy(ip.Blur(kernel, x.shape[2:])(x), 2**0.5)
    for prior in (*_PRIORS, "bm3d-fast", "tikhonov"):
        results = [ip.deblur(y, kernel, None, prior, f, boundary="circular") for f in ("bp", "ls")]
        yield prior, *(psnr(result.x, x) for result in results), results[0].iterations


def main() -> None:
    named = images("classics")
    classics = list(named.values())
    header = ["circular problem", "cropped, valid", "cropped, taken as circular"]
    table("Unknown borders: Levin kernels, σ = 2.55, TV", header, _borders(classics))
    table(
        "Upscaling Pillow-reduced images",
        ("scale", "Pillow bicubic", *_PRIORS),
        _upscaling(classics),
    )
    table("Inpainting, 80% missing", ("biharmonic", *_PRIORS), _inpainting(classics))
    header = ["prior", "BP", "LS", "iterations"]
    table("couple, 9×9 uniform, σ² = 2, all automatic", header, _couple(named["couple"]))
