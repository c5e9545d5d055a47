"""Fit constants of invprob/restoration/methods/rules.py on the tuning images, and print them.

Arguments such as `deblur,tv` or `upscale,denoiser` choose rules; the default is all of them.
Run `benchmarks.fit_smoothness` after a change, since its factors are on the rules' β.
"""

import itertools
import sys
from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor

import invprob as ip
from benchmarks.common import blurred_crop, images, levin, noisy, psnr, reduced
from invprob.restoration import pipeline
from invprob.restoration.methods import rules, splitting
from invprob.restoration.model import Degradation, Model, Observation
from invprob.restoration.options import PRIORS, Options
from invprob.restoration.tasks.deblurring import Search, deblurring
from invprob.restoration.tasks.denoising import DENOISING
from invprob.restoration.tasks.upscaling import UPSCALING

_PRIORS = {"tv": "tv", "quadratic": "tikhonov", "denoiser": "bm3d-fast"}
_TASKS = {"deblur": deblurring(Search()), "upscale": UPSCALING, "inpaint": DENOISING}


def cases(name: str) -> Iterator[tuple[Degradation, Tensor, Tensor, float, Tensor | None]]:
    """The degradation, y before its noise, the truth, σ and the mask. Each has another image."""
    tuning = (x[..., 18:162, 18:162] for x in list(images("tuning").values())[::4])
    if name == "deblur":
        blurs = (ip.kernels.uniform(9), ip.kernels.gaussian(1.6), ip.kernels.disk(3.5), levin(5))
        for kernel, sigma in itertools.product(blurs, (0.5, 2.55, 7.65)):
            yield Degradation().with_blur(kernel), *blurred_crop(next(tuning), kernel), sigma, None
    elif name == "upscale":
        for scale, sigma in itertools.product((2, 3, 4), (0, 0, 3, 10)):
            blur = Degradation(scale=scale, has_null_space=True).with_blur(
                ip.kernels.bicubic(scale)
            )
            yield blur, *reduced(next(tuning), scale), sigma, None
    elif name == "inpaint":
        for share, sigma in itertools.product((0.2, 0.5), (0, 0, 4, 12)):
            known = torch.from_numpy(np.random.default_rng(0).random((1, 1, 144, 144)) < share)
            yield Degradation(has_null_space=True), (truth := next(tuning)), truth, sigma, known


def fit(name: str, family: str, evaluations: int = 24) -> None:
    task, prior, given, truths = _TASKS[name], PRIORS[_PRIORS[family]](), [], []
    for blur, y, truth, sigma, known in cases(name):
        options = Options(prior, noise=sigma / 255)
        given.append(Observation(noisy(y, sigma), known, Model(blur), options))
        truths.append(truth)
    items, back = pipeline.estimate(task.steps[:-1], given)
    table = getattr(rules, name.upper())
    rule, free = getattr(table, family), ("start",) if family == "denoiser" else ("start", "step")

    def loss(logarithms: NDArray[np.float64]) -> float:
        constants = dict(zip(free, np.exp(logarithms).tolist(), strict=True))
        change: Any = {family: replace(rule, **constants)}
        tried = replace(table, **change), family, "bp"
        tuned = [
            replace(i, settings=splitting.following(*tried, i.sensor.noise, i.model.contrast))
            for i in items
        ]
        with torch.no_grad():
            results = back(pipeline.solve(task, tuned))
        return -fmean(psnr(result.x, x) for result, x in zip(results, truths, strict=True))

    start = np.log([max(getattr(rule, constant), 0.1) for constant in free])
    before, simplex = -loss(start), start + np.vstack([np.zeros(len(free)), np.eye(len(free))])
    limits = {"initial_simplex": simplex, "maxfev": evaluations}
    found = minimize(loss, start, method="Nelder-Mead", options=limits)
    values = ", ".join(f"{k}={v:.2g}" for k, v in zip(free, np.exp(found.x), strict=True))
    print(f"{name}, {family}: {values}; {before:.2f} -> {-found.fun:.2f} dB", flush=True)


if __name__ == "__main__":
    for key in itertools.product(("deblur", "upscale", "inpaint"), _PRIORS):
        if ",".join(key) in sys.argv[1:] or not sys.argv[1:]:
            fit(*key)
