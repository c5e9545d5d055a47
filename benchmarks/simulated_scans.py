"""Simulated measurements with a truth: CT, multi-coil MRI, and operators of a user's own."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

import invprob as ip
from benchmarks.common import images

KINDS = ("ct", "mri", "ct", "own ct", "ct", "mri", "own blur", "fourier")


class Case(NamedTuple):
    kind: str
    label: str
    A: ip.LinearOperator
    y: Tensor
    truth: Tensor
    noise: float

    def psnr(self, x: Tensor) -> Tensor:
        """Of each item, against the truth's largest value, with nothing clipped."""
        error = (x - self.truth).abs().square().mean((1, 2, 3))
        return 10 * (self.truth.abs().max() ** 2 / error).log10()


class Own(ip.LinearOperator):
    """Hides all that an operator knows, apart from its two products, and counts them."""

    def __init__(self, A: ip.LinearOperator) -> None:
        super().__init__(A.in_shape, A.out_shape)
        self._products, self.calls = (A.forward, A.adjoint), 0

    def forward(self, x: Tensor) -> Tensor:
        self.calls += 1
        return self._products[0](x)

    def adjoint(self, y: Tensor) -> Tensor:
        self.calls += 1
        return self._products[1](y)


def cases(count: int, seed: int, folder: str = "tuning") -> Iterator[Case]:
    pictures = list(images(folder).values())
    for index in range(count):
        rng, kind = np.random.default_rng([seed, index]), KINDS[index % len(KINDS)]
        side = int(rng.choice([64, 96, 128]))
        fine, subject = _subject(rng, 2 * side, pictures[rng.integers(len(pictures))])
        make = {"ct": _ct, "mri": _mri, "blur": _blur, "fourier": _fourier}[kind.split()[-1]]
        A, clean, truth, noise, setting = make(rng, fine)
        noise *= rng.random() > 0.1
        parts = torch.from_numpy(rng.standard_normal((2, *clean.shape))).float()
        error = torch.complex(*parts) * (clean != 0) if clean.is_complex() else parts[0]
        label = f"{subject} {side}², {setting}"
        yield Case(kind, label, Own(A) if "own" in kind else A, clean + noise * error, truth, noise)


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _grid(side: int) -> tuple[Tensor, Tensor]:
    steps = torch.linspace(-1, 1, side)
    return steps[:, None], steps[None]


def _subject(rng: Generator, side: int, picture: Tensor) -> tuple[Tensor, str]:
    """A photograph, or ellipses within an ellipse, which may have the photograph's texture."""
    picture = interpolate(picture, (side, side), mode="bicubic", antialias=True).clamp_min(0)
    if rng.random() < 0.25:
        return picture, "photograph"
    (y, x), body = _grid(side), torch.zeros(side, side)
    for index in range(round(_log_uniform(rng, 4, 60))):
        angle, (u, v) = rng.uniform(0, math.pi), rng.uniform(-0.5, 0.5, 2) * (index > 0)
        a, b = (_log_uniform(rng, *((0.02, 0.3) if index else (0.7, 0.95))) for _ in range(2))
        along = (x - u) * math.cos(angle) + (y - v) * math.sin(angle)
        across = (y - v) * math.cos(angle) - (x - u) * math.sin(angle)
        level = rng.choice([0, rng.uniform(), rng.uniform(0.4, 0.6)]) if index else 0.5
        body[(along / a) ** 2 + (across / b) ** 2 < 1] = level
    texture = float(rng.choice([0, 0.3, 1.2]))
    return body * (1 + texture * (picture - 0.5)), f"ellipses, texture {texture:g},"


_Made = tuple[ip.LinearOperator, Tensor, Tensor, float, str]


def _ct(rng: Generator, fine: Tensor) -> _Made:
    """Most sinograms come from a finer grid than the result has, as real ones do."""
    side, is_fan = fine.shape[-1] // 2, rng.random() < 0.4
    span = rng.uniform(70, 150) if rng.random() < 0.15 else 360 if is_fan else 180
    views = round(side * _log_uniform(rng, 0.08, 1.2))
    angles, spacing = np.arange(views) * span / views, float(rng.choice([0.5, 1, 1, 1.3]))
    fan = np.array([2, 1]) * side * rng.uniform(0.7, 2) if is_fan else np.empty(0)
    spacing *= 1.5 if is_fan else 1
    A, truth = ip.Radon((side, side), angles, None, spacing, None, *fan), avg_pool2d(fine, 2)
    finer = ip.Radon(fine.shape[2:], angles, A.out_shape[1], 2 * spacing, None, *2 * fan)
    y = finer(fine) / 2 if rng.random() < 0.6 else A(truth)
    setting = f"{views} {'fan' if is_fan else 'parallel'} views over {span:.0f}°"
    return A, y, truth, float(y.max()) * _log_uniform(rng, 1e-3, 5e-2), setting


def _mri(rng: Generator, fine: Tensor) -> _Made:
    side, coils = fine.shape[-1] // 2, int(rng.choice([2, 4, 8, 8]))
    y, x = _grid(side)
    places = 1.4 * torch.exp(2j * math.pi * (torch.arange(coils) / coils + rng.random()))
    maps = 1 / (x + 1j * y - places[:, None, None])
    maps = maps / maps.abs().square().sum(0).sqrt()
    mask, setting = _sampling(rng, side, _log_uniform(rng, 2, 8))
    a, b, c = rng.normal(0, 0.7, 3)
    A, truth = (
        ip.MultiCoil(maps, mask),
        avg_pool2d(fine, 2) * torch.exp(1j * (a + b * x + c * y**2)),
    )
    return A, A(truth), truth, _log_uniform(rng, 2e-3, 8e-2), f"{coils} coils, {setting}"


def _sampling(rng: Generator, side: int, speed: float) -> tuple[Tensor, str]:
    y, x = _grid(side)
    pattern = str(rng.choice(["even lines", "random lines", "points"]))
    if pattern == "points":
        density = 1 / (0.3 + x.hypot(y))
        mask = torch.from_numpy(rng.random((side, side))) < density / density.mean() / speed
        return mask | (x.abs().maximum(y.abs()) < 12 / side), f"points at {speed:.1f}×"
    lines = (
        np.arange(side) % round(speed) == 0 if "even" in pattern else rng.random(side) < 1 / speed
    )
    return (torch.from_numpy(lines) | (x.abs() < 12 / side)).expand(
        side, -1
    ), f"{pattern} at {speed:.1f}×"


def _fourier(rng: Generator, fine: Tensor) -> _Made:
    truth = avg_pool2d(fine, 2)
    mask, setting = _sampling(rng, truth.shape[-1], _log_uniform(rng, 3, 10))
    A = ip.SubsampledFourier(torch.fft.ifftshift(mask))
    return A, A(truth), truth, _log_uniform(rng, 2e-3, 8e-2), setting


def _blur(rng: Generator, fine: Tensor) -> _Made:
    truth, size = avg_pool2d(fine, 2), rng.uniform(1, 3)
    kernel = ip.kernels.disk(size) if rng.random() < 0.5 else ip.kernels.motion(4 * size, 30)
    A = ip.Downsample(kernel, truth.shape[2:], int(rng.choice([1, 1, 2])))
    return A, A(truth), truth, _log_uniform(rng, 2e-3, 5e-2), f"a blur of {size:.1f}"
