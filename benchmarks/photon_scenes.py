"""Simulated scenes of photon counts, and the peer that is stopped with the truth in hand."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, signal

# SciPy has no types, so its arrays are anything.
Array: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Scene:
    truth: Array
    counts: Array
    psf: Array

    def psnr(self, x: Array) -> float:
        return float(10 * np.log10(self.truth.max() ** 2 / np.mean((x - self.truth) ** 2)))


def spots(rng: Generator, shape: Shape) -> Array:
    return ndimage.gaussian_filter(_points(rng, shape, rng.uniform(0.3, 1, 60)), 1)


def threads(rng: Generator, shape: Shape) -> Array:
    x, t = np.zeros(shape), np.linspace(0, 1, 600)[:, None]
    for a, b, c in rng.uniform(0, 1, (8, 3, len(shape))) * (np.array(shape) - 1):
        x[tuple(((1 - t) ** 2 * a + 2 * t * (1 - t) * b + t**2 * c).astype(int).T)] = 1
    return ndimage.gaussian_filter(x, 1)


def stars(rng: Generator, shape: Shape) -> Array:
    """Many faint stars and a few bright ones, on a faint sky."""
    x = ndimage.gaussian_filter(_points(rng, shape, 0.01 ** rng.uniform(0, 1, 150) ** 0.6), 0.7)
    return x + 0.005 * x.max()


def tissue(rng: Generator, shape: Shape) -> Array:
    """Packed cells with bright walls and grainy insides."""
    seeds = _points(rng, shape, np.ones(70)) == 0
    nearest = ndimage.distance_transform_edt(seeds, return_distances=False, return_indices=True)
    level = rng.uniform(0.1, 0.6, shape)[tuple(nearest)]
    walls = ndimage.morphological_gradient(level, 2) > 0
    grain = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    return ndimage.gaussian_filter(level * np.exp(0.3 * grain / grain.std()) + 0.6 * walls, 1)


def _points(rng: Generator, shape: Shape, heights: Array) -> Array:
    x = np.zeros(shape)
    x[tuple(rng.integers(0, side, len(heights)) for side in shape)] = heights
    return x


def gaussian_psf(sigmas: tuple[float, ...]) -> Array:
    shape = [2 * int(3.5 * sigma) + 1 for sigma in sigmas]
    psf = ndimage.gaussian_filter(signal.unit_impulse(shape, "mid"), sigmas, mode="constant")
    return psf / psf.sum()


def observe(
    make: Callable[[Generator, Shape], Array], psf: Array, shape: Shape, peak: float, seed: int
) -> Scene:
    """The scene goes on beyond the frame, and has `peak` photons at its brightest within it."""
    rng = np.random.default_rng([seed, zlib.crc32(make.__name__.encode())])
    wide = make(rng, tuple(n + k - 1 for n, k in zip(shape, psf.shape, strict=True)))
    frame = _frame(shape, psf)
    wide *= peak / wide[frame].max()
    counts = rng.poisson(signal.fftconvolve(wide, psf, "valid").clip(0))
    return Scene(wide[frame], counts.astype(np.uint16), psf)


def _frame(shape: Shape, psf: Array) -> tuple[slice, ...]:
    return tuple(slice(k // 2, k // 2 + n) for n, k in zip(shape, psf.shape, strict=True))


def best_richardson_lucy(scene: Scene, most: int = 2000) -> tuple[float, int]:
    """The best PSNR of Richardson–Lucy with unknown borders, and the iteration that gave it."""
    y, psf = scene.counts.astype(np.float32), scene.psf.astype(np.float32)
    grid = [fft.next_fast_len(n + k - 1, True) for n, k in zip(y.shape, psf.shape, strict=True)]
    frame, transfer = _frame(y.shape, psf), fft.rfftn(psf, grid)
    seen = tuple(slice(k - 1, k - 1 + n) for n, k in zip(y.shape, psf.shape, strict=True))
    canvas = np.zeros(grid, np.float32)

    def spread(values: Array) -> Array:
        canvas[seen] = values
        return fft.irfftn(fft.rfftn(canvas) * transfer.conj(), grid).clip(0)

    reach = spread(1)
    weight = np.where(reach > 1e-4, 1 / reach.clip(1e-4), 0)
    x, best = np.full(grid, y.mean(), np.float32), (-np.inf, 0)
    for k in range(1, most + 1):
        x *= weight * spread(y / fft.irfftn(fft.rfftn(x) * transfer, grid)[seen].clip(1e-6))
        x[x < 1e-20] = 0  # Denormal numbers are slow.
        best = max(best, (scene.psnr(x[frame]), k))
        if k > 1.3 * best[1] + 10:
            break
    return best
