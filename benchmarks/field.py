"""Blur that varies across the frame: a turning camera, a measured field, and a sky.

python -m benchmarks.field [roll [EVERY] | given | stars | galaxy]
"""

import sys
import time
from collections.abc import Iterator
from statistics import fmean

import numpy as np
import torch
from PIL import Image
from scipy import optimize
from torch import Tensor
from torch.nn.functional import interpolate

import invprob as ip
from benchmarks.alignment import local_psnr
from benchmarks.common import DATA, from_picture, noisy, psnr, table, to_picture
from benchmarks.turning import Shake
from invprob.blind.psf.spots import FWHM_PER_DEVIATION, find_spots
from invprob.io.picture import Array
from invprob.operators.field import cell_centres, kernels_at
from invprob.sensor.simulate import Camera

# The frame of the measured field, and the kernels of it that blur evenly for comparison.
_PHONE_FRAME, _EVEN = (1008, 1344), ((1, 1), (4, 3), (2, 6))
_SKY, _STARS, _SKY_LEVEL, _WINGS = 384, 130, 200.0, 3.0


def _photographs() -> list[Tensor]:
    paths = sorted((DATA / "cbsd68").glob("*.webp"))
    return [from_picture(Image.open(path).convert("RGB")) for path in paths]


def score(x: Tensor, truth: Tensor) -> float:
    return local_psnr(*(np.array(to_picture(each)) for each in (x, truth)))


def roll(every: int = 1) -> None:
    def rows() -> Iterator[list[object]]:
        gains = []
        for seed, picture in list(enumerate(_photographs()))[::every]:
            y, truth = Shake().photograph(picture, seed, Camera(electrons=6000))
            result = ip.deblur(np.array(to_picture(y)))
            before = score(y, truth)
            gains.append(score(from_picture(Image.fromarray(result.x)), truth) - before)
            used = "field" if result.field else "kernel" if result.iterations else "nothing"
            yield [seed, used, before, gains[-1]]
        yield ["mean, least", "", fmean(gains), min(gains)]

    table("±7 pixels and ±1.2° of roll", ["picture", "used", "input", "gain"], rows())


def given() -> None:
    """Twelve photographs side by side fill the frame, so each kernel meets several."""
    kernels = torch.from_numpy(np.load(DATA / "kernels" / "pixel4-field.npy")).view(6, 8, 61, 61)
    wide = [picture for picture in _photographs() if picture.shape[3] > picture.shape[2]][:12]
    sheet = torch.cat([torch.cat(wide[row::4], 3) for row in range(4)], 2)
    x = sheet[..., : _PHONE_FRAME[0] + 60, : _PHONE_FRAME[1] + 60]

    def row(name: str, blur: Tensor | ip.KernelField) -> list[object]:
        y, start = noisy(ip.Blur(blur, x.shape[2:], "valid")(x), 2), time.process_time()
        restored, truth = ip.deblur(y, blur).x, x[..., 30:-30, 30:-30]
        return [name, psnr(y, truth), psnr(restored, truth), time.process_time() - start]

    ip.deblur(noisy(interpolate(x, (96, 96)), 2), kernels[0, 0, 20:-20, 20:-20])
    blurs: dict[str, Tensor | ip.KernelField] = {"field": ip.KernelField(kernels)}
    blurs |= {f"kernel {at}": kernels[at] for at in _EVEN}
    header = ["blur", "input", "result", "processor seconds"]
    table("A phone's measured field, σ = 2", header, (row(*each) for each in blurs.items()))


def _fwhm(down: float, across: float) -> float:
    """At these shares of the frame: 2.5 pixels in the middle, and 5 in the corners."""
    return 2.5 + 5 * ((down - 0.5) ** 2 + (across - 0.5) ** 2)


def _moffat(squares: Array, fwhm: float, beta: float = _WINGS) -> Array:
    alpha = fwhm / 2 / np.sqrt(2 ** (1 / beta) - 1)
    return np.asarray((beta - 1) / (np.pi * alpha**2) * (1 + squares / alpha**2) ** -beta)


def fitted_fwhm(psf: Tensor) -> float:
    rows, columns = np.indices(psf.shape) - np.array(psf.shape)[:, None, None] // 2

    def errors(p: Array) -> Array:
        return np.ravel(p[1] * _moffat(rows**2 + columns**2, p[0], p[2]) - psf.numpy())

    return float(optimize.least_squares(errors, [3, 1, 3], bounds=(0.1, 50)).x[0])


def stars() -> None:
    rng, (rows, columns) = np.random.default_rng(0), np.ogrid[:_SKY, :_SKY]
    places, fluxes = rng.uniform(8, _SKY - 8, (_STARS, 2)), 10 ** rng.uniform(4.3, 5.5, _STARS)
    squares = [(rows - row) ** 2 + (columns - column) ** 2 for row, column in places]
    widths = [_fwhm(*(place + 0.5) / _SKY) for place in places]
    light = np.tensordot(fluxes, list(map(_moffat, squares, widths)), 1)
    data = rng.poisson(light + _SKY_LEVEL).astype(np.float32)
    field = ip.estimate_psf(data, "auto")
    assert isinstance(field, ip.KernelField)
    lines = cell_centres(24)
    width_errors = [
        fitted_fwhm(psf) / _fwhm(down, across) - 1
        for down, row in zip(lines.tolist(), kernels_at(field, lines, lines), strict=True)
        for across, psf in zip(lines.tolist(), row, strict=True)
    ]
    x = ip.deconvolve(data, field).x
    x -= np.median(x)
    flux_errors = [
        x[distances < 6**2].sum() / flux - 1
        for place, flux, distances in zip(places, fluxes, squares, strict=True)
        if np.sort(np.hypot(*(places - place).T))[1] > 12
    ]
    errors = {"width": width_errors, "flux of a lone star": flux_errors}
    table(
        f"A sky whose PSF doubles in width: {field}",
        ["error in %", "count", "median", "worst"],
        ([n, len(e), 100 * np.median(np.abs(e)), 100 * np.abs(e).max()] for n, e in errors.items()),
    )


def galaxy() -> None:
    """The frame has too few stars for `--psf auto`, so copies of its own PSF are added as stars."""
    data, psf = (ip.read(DATA / "astronomy" / f"galaxy{end}.fits").data for end in ("", "-psf"))
    given, psf = find_spots(psf.astype(float))[0], psf / psf.sum()
    spots = sorted(FWHM_PER_DEVIATION * spot.width for spot in find_spots(data.astype(float)))
    rng, starry = np.random.default_rng(0), data.astype(float)
    for top, left in ((5, 60), (5, 200), (70, 5), (130, 5), (200, 130), (195, 195)):
        starry[top : top + len(psf), left : left + len(psf)] += rng.poisson(25_000 * psf) / 4.725
    [found, *_] = find_spots(torch.as_tensor(ip.estimate_psf(starry)).numpy())
    rows: list[list[object]] = [
        ["the PSF that came with it", FWHM_PER_DEVIATION * given.width],
        ["the frame's own spots", ", ".join(f"{width:.1f}" for width in spots)],
        ["the PSF that is found with six stars added", FWHM_PER_DEVIATION * found.width],
    ]
    table("IC 3478", ["", "FWHM of the best Gaussian"], rows)


def main() -> None:
    roll()
    given()
    stars()
    galaxy()


if __name__ == "__main__":
    name, *numbers = sys.argv[1:] or ["main"]
    globals()[name](*map(int, numbers))
