"""Fit the regression that chooses β: python -m benchmarks.fit_smoothness CACHE [--cases N]

Each simulated case is restored at six values of β. The regression is the one that loses the least
PSNR to each case's best β. The cases are kept in CACHE, and several processes may share the work.
"""

import argparse
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from PIL import Image
from scipy.interpolate import CubicSpline
from torch import Tensor

import invprob as ip
from benchmarks.common import DATA, from_picture
from invprob.blind import shapes
from invprob.restoration import pipeline
from invprob.restoration.methods import rules, smoothness, splitting
from invprob.restoration.model import Degradation, Model, Observation
from invprob.restoration.options import PRIORS, Options
from invprob.restoration.tasks.deblurring import Search, deblurring
from invprob.restoration.tasks.denoising import DENOISING
from invprob.restoration.tasks.upscaling import UPSCALING
from invprob.support.chance import below, log_uniform, uniform
from invprob.support.regression import Regression
from invprob.training import regression
from invprob.training.denoiser import cameras
from invprob.training.denoiser.blurs import random_kernel
from invprob.training.simulations import Record, cached

_STEPS = np.arange(smoothness.LEAST, smoothness.MOST + 1)
_BETWEEN = 20
_TASKS = ("deblur", "denoise", "deblur", "upscale", "deblur", "inpaint", "grain")
_SOURCES: dict[cameras.Source, float] = {
    cameras.photographed: 0.7,
    cameras.compressed: 0.15,
    cameras.scanned: 0.15,
}


def _prior(task: str, rng: torch.Generator) -> str:
    """BM3D is slow, except in denoising, where it is called once."""
    draw = uniform(rng)
    if draw < {"deblur": 0, "denoise": 0.25, "grain": 0.25}.get(task, 0.04):
        return "bm3d-fast"
    return "tv" if draw < 0.77 else "tikhonov"


def _scene(pictures: Sequence[Path], side: int, rng: torch.Generator) -> Tensor:
    picture: Image.Image = Image.open(pictures[below(rng, len(pictures))])
    picture = picture.convert("RGB" if uniform(rng) < 0.4 else "L")
    factor = 1 + below(rng, min(picture.size) // side)
    # Plain decimation leaves a picture as sharp as a drawing.
    x = (
        from_picture(picture.reduce(factor))
        if below(rng, 3)
        else from_picture(picture)[..., ::factor, ::factor]
    )
    top, left = (below(rng, length - side + 1) for length in x.shape[2:])
    return x[..., top : top + side, left : left + side]


def _kernel(rng: torch.Generator) -> Tensor:
    draw, length = uniform(rng), uniform(rng, 4, 22)
    if draw < 0.25:
        return ip.kernels.motion(length, uniform(rng, 0, 180))
    return ip.kernels.uniform(round(length / 2)) if draw < 0.33 else random_kernel(27, rng)


def case(pictures: Sequence[Path], number: int) -> Record:
    """Some are solved by the quicker rules, as if they were large."""
    with patch.object(rules, "_LARGE", 0) if number % 13 < 3 else nullcontext():
        return _case(pictures, number)


def _case(pictures: Sequence[Path], number: int) -> Record:
    """The features, and the PSNR at each of `_STEPS`. It is empty if β would not be fitted."""
    rng, name = torch.Generator().manual_seed(number), _TASKS[number % len(_TASKS)]
    prior = _prior(name, rng)
    x = _scene(pictures, 96 if prior == "bm3d-fast" else (120, 144, 168)[number % 3], rng)
    y, known, task, blur, noise = x, None, DENOISING, Degradation(), log_uniform(rng, 2, 60)
    if name == "deblur":
        kernel: Any = _kernel(rng)
        if number % 17 < 3:
            kernels = shapes.stacked([shapes.boxed(_kernel(rng).float(), 13) for _ in range(4)])
            kernel = ip.KernelField(kernels.view(2, 2, *kernels.shape[1:]))
        task, blur, noise = deblurring(Search()), blur.with_blur(kernel), log_uniform(rng, 0.3, 15)
        y = ip.Blur(kernel, x.shape[2:], "reflect")(x)
    elif name == "upscale":
        scale, noise = 2 + below(rng, 3), log_uniform(rng, 3, 25)
        blur = Degradation(scale=scale, has_null_space=True).with_blur(ip.kernels.bicubic(scale))
        A = ip.Downsample(blur.taps, x.shape[2:], scale, "reflect", offset=(scale - 1) // 2)
        task, y = UPSCALING, A(x)
    elif name == "inpaint":
        known = torch.rand(1, 1, *x.shape[2:], generator=rng) < uniform(rng, 0.2, 0.95)
        blur, noise = Degradation(has_null_space=True), log_uniform(rng, 3, 30)
    elif name == "grain":
        x, _, y = cameras.random_source(_SOURCES, rng)(x, rng)[:3]
        noise = 0
    y = y + noise / 255 * torch.randn(y.shape, generator=rng)
    given = Observation(y, known, Model(blur), Options(PRIORS[prior]()))
    items, back = pipeline.estimate(task.steps[:-1], [given])
    if len(items) != 1 or not items[0].model.is_noisier_than(items[0].model.own_grain):
        return {}
    rule = splitting.by_rule(items[0], given.options.prior)
    tries = [replace(items[0], settings=rule.scaled(2.0**step)) for step in _STEPS]
    scores = [float(ip.psnr(back([one])[0].x, x)) for one in pipeline.solve(task, tries)]
    family = smoothness.FAMILIES.index(splitting.family_of(given.options.prior))
    return {"task": name, "family": family, "features": smoothness.features(items)[0], "dB": scores}


def main(cache: Path, count: int) -> None:
    records = [record for record in cached(case, DATA / "train", cache, count) if record]
    features = torch.stack([record["features"] for record in records])
    families = torch.tensor([record["family"] for record in records])
    places = np.linspace(_STEPS[0], _STEPS[-1], _BETWEEN * (len(_STEPS) - 1) + 1)
    curves = torch.tensor(CubicSpline(_STEPS, [r["dB"] for r in records], 1)(places)).float()
    curves = curves.amax(1, keepdim=True) - curves

    def lost(outputs: Tensor, chosen: Tensor) -> Tensor:
        step = outputs.gather(1, families[chosen, None])
        inside = step.clamp(smoothness.LEAST, smoothness.MOST - 1e-3)
        place = (inside - smoothness.LEAST) * _BETWEEN
        low, high = (curves[chosen].gather(1, place.long() + k) for k in (0, 1))
        return (low.lerp(high, place.frac()) + 0.01 * (step - inside).square())[:, 0]

    def fitted_to(chosen: Tensor) -> Regression:
        # A rare family counts for more, and a plain picture that can lose 10 dB for less.
        weights = families.bincount()[families[chosen]] ** -0.5
        return regression.fit(
            [f"feature {index}" for index in range(features.shape[1])],
            features[chosen],
            lambda outputs: lost(outputs, chosen).log1p() @ weights / weights.sum(),
            *(5e-5, 24, len(smoothness.FAMILIES), 600),
        )

    held_out = torch.arange(len(records)) % 11 < 2
    outputs = fitted_to(~held_out).of(features[held_out])
    after, before = (lost(each, held_out) for each in (outputs, 0 * outputs))
    for index, family in enumerate(smoothness.FAMILIES):
        for name in dict.fromkeys(_TASKS):
            own = torch.tensor([(r["task"], r["family"]) == (name, index) for r in records])[
                held_out
            ]
            if not own.any():
                continue
            print(
                f"{family}, {name}: {own.sum()} held-out cases lose {after[own].mean():.2f} dB "
                f"(median {after[own].median():.2f}); by the rule alone {before[own].mean():.2f}"
            )
    regression.write(smoothness.FILE, {"factor": fitted_to(torch.ones_like(held_out))})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--cases", type=int, default=10_000, dest="count")
    main(**vars(parser.parse_args()))
