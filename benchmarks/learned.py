"""The learned prior against BM3D, on pictures that it was not trained on."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import fmean
from typing import TypeAlias

import torch
from PIL import Image
from torch import Tensor

import invprob as ip
from benchmarks.common import (
    DATA,
    blurred_crop,
    from_picture,
    images,
    levin,
    noisy,
    psnr,
    race,
    reduced,
    seconds,
    table,
)
from invprob.sensor.simulate import through_jpeg

# From a picture and its number: a restoration that needs only `prior=`, and its truth.
_Case: TypeAlias = Callable[[Tensor, int], tuple[Callable[..., ip.Restoration], Tensor]]


def cbsd68() -> list[Tensor]:
    return [from_picture(Image.open(path)) for path in sorted((DATA / "cbsd68").glob("*.webp"))]


def denoising_rows() -> Iterator[list[object]]:
    priors: list[Callable[[Tensor, float], Tensor]] = [ip.BM3D(), ip.Learned()]
    priors.append(lambda z, sigma: ip.denoise(z, sigma).x)
    for name, pictures in (("Set12", list(images("set12").values())), ("CBSD68", cbsd68())):
        for sigma in (15, 25, 50) if name == "Set12" else (25,):
            pairs = [(noisy(x, sigma, seed), x) for seed, x in enumerate(pictures)]
            scores = [fmean(psnr(f(z, sigma / 255), x) for z, x in pairs) for f in priors]
            yield [name, sigma, *scores]


def unknown_noise_rows() -> Iterator[list[object]]:
    """`denoise` with nothing set."""
    spoilers: dict[str, Callable[[Tensor], Tensor]] = {
        "as they are": lambda x: x,
        "JPEG at quality 20": lambda x: through_jpeg(x, 20),
    }
    for name, spoil in spoilers.items():
        pairs = [(spoil(x), x) for x in cbsd68()]
        scores = [psnr(ip.denoise(z).x, x) for z, x in pairs]
        yield [name, fmean(psnr(z, x) for z, x in pairs), fmean(scores), min(scores)]


def blurred(sigma: float, x: Tensor, number: int) -> tuple[Callable[..., ip.Restoration], Tensor]:
    kernel = levin(1 + number % 8)
    y, truth = blurred_crop(x, kernel)
    return partial(ip.deblur, noisy(y, sigma, number), kernel), truth


def small(scale: int, x: Tensor, _: int) -> tuple[Callable[..., ip.Restoration], Tensor]:
    y, truth = reduced(x, scale)
    return partial(ip.upscale, y, scale), truth


def masked(share: float, x: Tensor, number: int) -> tuple[Callable[..., ip.Restoration], Tensor]:
    known = torch.rand(x.shape[2:], generator=torch.Generator().manual_seed(number)) > share
    return partial(ip.inpaint, x * known, known), x


CASES: dict[str, _Case] = {
    "deblur, measured kernels, σ = 2.55": partial(blurred, 2.55),
    "deblur, measured kernels, σ = 7.65": partial(blurred, 7.65),
    "upscale ×2": partial(small, 2),
    "upscale ×3": partial(small, 3),
    "inpaint, 50% missing": partial(masked, 0.5),
    "inpaint, 80% missing": partial(masked, 0.8),
}


def restoration_row(name: str, pictures: list[Tensor]) -> list[object]:
    def scored(prior: ip.BM3D | ip.Learned, scores: list[float]) -> None:
        for number, picture in enumerate(pictures):
            restore, truth = CASES[name](picture, number)
            scores.append(psnr(restore(prior=prior).x, truth))

    row: list[object] = [name]
    for prior in (ip.BM3D(), ip.Learned()):
        scores: list[float] = []
        taken = seconds(partial(scored, prior, scores))
        row += [fmean(scores), taken / len(pictures)]
    return row


def speed_rows() -> Iterator[list[object]]:
    priors = ip.BM3D(), ip.Learned()
    for channels, side in ((1, 512), (3, 512), (3, 1536)):
        z = noisy(cbsd68()[0][:, :channels].repeat(1, 1, 5, 5)[..., :side, :side], 25)
        times = race({str(n): partial(prior, z, 0.1) for n, prior in enumerate(priors)}, rounds=3)
        yield [f"{side}², {channels} channels", *(1e6 * t / side**2 for t in times.values())]


def main() -> None:
    table("Denoising, mean PSNR", ("images", "σ", "BM3D", "learned", "denoise"), denoising_rows())
    table("CBSD68, nothing set", ("", "input", "denoise", "least"), unknown_noise_rows())
    table("One call, seconds a megapixel", ("image", "BM3D", "learned"), speed_rows())
    header = ("task", "BM3D, dB", "seconds", "learned, dB", "seconds")
    # Every ninth picture, one for each kernel: BM3D would take an hour over them all.
    pictures = cbsd68()[::9]
    rows = (restoration_row(name, pictures) for name in CASES)
    table("Restoring eight pictures of CBSD68, with the noise estimated", header, rows)
